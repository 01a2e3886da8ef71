//! The options of a merge in the model.

use stratafs_fs::{Glob, MergeOptions, MergeRules, Side};

use super::Name;

/// What a merge is told to do with one entry of the root.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum PathRule {
    Prefer(Side),
    Exclude,
    Whole,
}

/// Every option of a merge but `dry_run`.
#[derive(Clone, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct MergeChoices {
    pub prefer: Option<Side>,
    pub auto: bool,
    pub markers: bool,
    pub keep_times: bool,
    /// With the entry's name, which has no wildcard.
    pub rule: Option<(PathRule, Name)>,
}

impl MergeChoices {
    /// The same choices as the filesystem takes them.
    pub fn to_options(&self, dry_run: bool) -> stratafs_fs::Result<(MergeOptions, MergeRules)> {
        let (mut options, mut rules) = (MergeOptions::default(), MergeRules::default());
        (options.dry_run, options.prefer, options.keep_times) = (dry_run, self.prefer, self.keep_times);
        (options.auto, options.markers) = (self.auto, self.markers);
        if let Some((rule, name)) = &self.rule {
            let glob = Glob::new(&[b"/", &name.0[..]].concat())?;
            match *rule {
                PathRule::Prefer(side) => rules.prefer.push((side, glob)),
                PathRule::Exclude => rules.exclude.push(glob),
                PathRule::Whole => rules.whole.push(glob),
            }
        }
        Ok((options, rules))
    }

    /// The rule, if it matches a path or a directory above it.
    pub fn rule_for(&self, path: &[u8]) -> Option<PathRule> {
        let top = path.split(|&byte| byte == b'/').next()?;
        self.rule.as_ref().filter(|(_, name)| name.0[..] == *top).map(|&(rule, _)| rule)
    }

    /// The side for which a conflict of a file with these paths is settled.
    pub fn preference<'a>(&self, mut paths: impl Iterator<Item = &'a [u8]>) -> Option<Side> {
        match paths.find_map(|path| self.rule_for(path)) {
            Some(PathRule::Prefer(side)) => Some(side),
            _ => self.prefer,
        }
    }
}
