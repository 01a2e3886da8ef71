//! Adding to the repositories of a draft what [`rescue`] finds to be missing.

use stratafs_engine::{Object, Version};

use super::refs::GitDirectory;
use super::rescue;
use super::rescue::{Repositories, Rescue};
use crate::ops::merge::identity::Identity;
use crate::ops::merge::request::{Report, Request};
use crate::ops::merge::sides::{BASE, index_of};
use crate::ops::merge::types::{ConflictKind, Settlement, Side};
use crate::ops::merge::units::Repository;
use crate::ops::merge::writer::DraftWriter;
use crate::posix::create;
use crate::volume::tree::{Link, Tree};
use crate::{Caller, Content, Result};

/// Keeps the commits of both sides in the draft's copy of a repository, or reports a conflict.
pub(crate) fn keep_commits(
    writer: &mut DraftWriter<'_>,
    versions: [Version; 3],
    repository: &Repository,
    request: &Request<'_>,
    report: &mut Report,
) -> Result<()> {
    let (engine, Identity { id, inodes }) = (&writer.volume.engine, repository.identity);
    for (side, name) in [(Side::Target, request.names[1]), (Side::Source, request.names[0])] {
        let version = versions[index_of(side)];
        let Some(own) = inodes[index_of(side)].filter(|_| side == Side::Target || repository.takes_source) else {
            continue;
        };
        writer.batch.commit()?;
        let rescue = {
            let (base, view, result) =
                (engine.view(versions[BASE])?, engine.view(version)?, engine.view(writer.result)?);
            let repositories = Repositories {
                base: inodes[BASE].map(|id| GitDirectory { view: &base, id }),
                side: GitDirectory { view: &view, id: own },
                result: result.linked_inode(id)?.map(|_| GitDirectory { view: &result, id }),
            };
            rescue::plan(repositories, side, name)?
        };
        let Some(Rescue { copies, writes, saved }) = rescue else {
            // The source keeps its commits in any case, so a caller who prefers the target may do without them.
            if side == Side::Target || repository.preferred != Some(Side::Target) {
                report.conflict(repository.path.clone(), ConflictKind::Repository, None);
            }
            continue;
        };
        for (path, original) in copies {
            let (link, copy) = (make_parents(writer, id, &path)?, writer.volume.new_inode_number()?);
            writer.create((version, original), copy, None)?;
            writer.link(&link, copy, None, true)?;
        }
        for (path, bytes) in writes {
            let link = make_parents(writer, id, &path)?;
            let file = find_or_make(writer, &link, Content::File)?;
            writer.overwrite(file, &bytes)?;
        }
        for (name, saved_as) in saved {
            report.settled(repository.path.clone(), Settlement::SavedRef { side, name, saved_as });
        }
    }
    writer.batch.commit()
}

/// Makes the directories above a path that starts at `top`, and returns the link for its last name.
fn make_parents(writer: &mut DraftWriter<'_>, top: Object, path: &[u8]) -> Result<Link> {
    let mut names = path.split(|&byte| byte == b'/');
    let mut link = Link { parent: top, name: names.next().unwrap_or_default().to_vec() };
    for name in names {
        link = Link { parent: find_or_make(writer, &link, Content::Directory)?, name: name.to_vec() };
    }
    Ok(link)
}

/// What is made gets the owner and the permissions of its directory, which suits a shared repository too.
fn find_or_make(writer: &mut DraftWriter<'_>, link: &Link, content: Content<'_>) -> Result<Object> {
    let edit = writer.batch.edit(0)?;
    if let Some(entry) = edit.entry(link.parent, &link.name)? {
        return Ok(entry.inode);
    }
    let parent = edit.node(link.parent)?;
    let mode = parent.mode & if content == Content::Directory { 0o777 } else { 0o666 };
    Ok(create::make_in(edit, link.parent, &link.name, content, mode, Caller::new(parent.uid, parent.gid))?.id)
}
