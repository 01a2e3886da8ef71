//! Splits a command line that is still being typed into words, as a shell would.

/// The words up to the cursor, without their quotes. The last is the one being completed, and may be empty.
#[derive(Debug, PartialEq)]
pub(super) struct Line {
    pub(super) words: Vec<String>,
    /// The quote that the last word has opened and not closed.
    pub(super) open_quote: Option<char>,
}

impl Line {
    pub(super) fn parse(text: &str) -> Self {
        let (mut words, mut word, mut open_quote) = (Vec::new(), None::<String>, None);
        let mut characters = text.chars();
        while let Some(character) = characters.next() {
            match (character, open_quote) {
                (_, None) if character.is_whitespace() => words.extend(word.take()),
                ('\'' | '"', None) => (_, open_quote) = (word.get_or_insert_default(), Some(character)),
                (_, Some(quote)) if character == quote => open_quote = None,
                ('\\', None | Some('"')) => word.get_or_insert_default().extend(characters.next()),
                _ => word.get_or_insert_default().push(character),
            }
        }
        words.push(word.unwrap_or_default());
        Self { words, open_quote }
    }

    /// Writes text that continues the last word so that a POSIX shell reads it literally.
    pub(super) fn escape(&self, text: &str) -> String {
        let escape = |character: char| match (self.open_quote, character) {
            (Some('\''), '\'') => r"'\''".into(),
            (Some('"'), '!') => r#""\!""#.into(),
            (Some('"'), '"' | '$' | '`' | '\\') => format!("\\{character}"),
            (None, _) if !crate::output::is_plain_in_shell(character) => format!("\\{character}"),
            _ => character.to_string(),
        };
        text.chars().map(escape).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_removed_and_the_last_word_may_be_empty_or_open() {
        assert_eq!(Line::parse(r#"a  'b c' d\ e"f\"" '' "#).words, ["a", "b c", "d ef\"", "", ""]);
        let open = Line::parse("diff 'my ");
        assert_eq!((&open.words[1][..], open.escape("it's $x")), ("my ", r"it'\''s $x".into()));
        assert_eq!(Line::parse("diff my").escape(" $(x)"), r"\ \$\(x\)");
    }
}
