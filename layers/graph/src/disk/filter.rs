//! Which files of a folder count, by the patterns of `include` and `exclude`.

use glob::{MatchOptions, Pattern};
use ringport_wire::Result;

use crate::data::invalid;

const OPTIONS: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// The default lets everything through.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Filter {
    included: Vec<Rule>,
    excluded: Vec<Rule>,
}

/// One pattern, which is read as in a `.gitignore`.
#[derive(Clone, PartialEq)]
struct Rule {
    pattern: Pattern,
    /// Whether it is for the whole path within the folder. Otherwise it is for the last name.
    is_anchored: bool,
    is_for_folders: bool,
}

impl Filter {
    pub(crate) fn include(&mut self, pattern: &str) -> Result<()> {
        Rule::new(pattern).map(|rule| self.included.push(rule))
    }

    pub(crate) fn exclude(&mut self, pattern: &str) -> Result<()> {
        Rule::new(pattern).map(|rule| self.excluded.push(rule))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.included.is_empty() && self.excluded.is_empty()
    }

    /// Whether this file or folder is asked for, with all that is in it.
    pub(super) fn includes(&self, name: &str, is_folder: bool) -> bool {
        self.included.is_empty() || self.included.iter().any(|rule| rule.matches(name, is_folder))
    }

    pub(super) fn excludes(&self, name: &str, is_folder: bool) -> bool {
        self.excluded.iter().any(|rule| rule.matches(name, is_folder))
    }

    /// Whether a file at `name` would be a member.
    pub(crate) fn takes_file(&self, name: &str) -> bool {
        let mut above = name.match_indices('/').map(|found| &name[..found.0]);
        let is_included = self.includes(name, false) || above.any(|it| self.includes(it, true));
        is_included && !self.excludes_all_of(name)
    }

    /// Whether nothing at `name` or below it can be a member.
    pub(crate) fn excludes_all_of(&self, name: &str) -> bool {
        let mut ends = name.match_indices('/').map(|found| found.0).chain([name.len()]);
        ends.any(|end| self.excludes(&name[..end], true))
    }
}

impl Rule {
    fn new(text: &str) -> Result<Self> {
        let refusal = |why: &str| invalid(format!("cannot use the pattern `{text:.200}`: {why}"));
        let path = text.trim_end_matches('/');
        if path.is_empty() {
            return Err(refusal("it is empty"));
        } else if path.starts_with('!') {
            return Err(refusal("`!` negates nothing here; use `include` with `exclude`"));
        } else if path.contains('{') && path.contains(',') {
            return Err(refusal("write a pattern for each choice in the braces"));
        }
        let inside = path.trim_start_matches("./").trim_start_matches('/');
        let pattern = Pattern::new(inside).map_err(|cause| refusal(cause.msg))?;
        Ok(Self { pattern, is_anchored: path.contains('/'), is_for_folders: text.ends_with('/') })
    }

    fn matches(&self, name: &str, is_folder: bool) -> bool {
        let subject = if self.is_anchored { name } else { name.rsplit('/').next().unwrap_or(name) };
        (is_folder || !self.is_for_folders) && self.pattern.matches_with(subject, OPTIONS)
    }
}
