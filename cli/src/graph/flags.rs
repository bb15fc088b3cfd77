//! The flags for opening a graph file, which `graph` and `serve --graph` share.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ringport_graph::{Graph, GraphBuilder, GraphFile, GraphFileOptions};
use ringport_wire::Result;

use crate::values::{count, duration, size};

/// Where results are kept.
#[derive(Debug, Default, clap::Args)]
pub(crate) struct StateFolder {
    /// The folder that keeps results [default: .ringport, beside the graph file]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

impl StateFolder {
    pub(crate) fn is_given(&self) -> bool {
        self.state.is_some()
    }

    /// The options for reading the graph file at `file` with this state folder.
    pub(crate) fn file_options(&self, file: &Path) -> GraphFileOptions {
        GraphFile::options().folder(self.folder(file))
    }

    /// The state folder of the graph file at `file`. It may not exist.
    pub(crate) fn folder(&self, file: &Path) -> PathBuf {
        self.state.clone().unwrap_or_else(|| file.with_file_name(".ringport"))
    }

    /// Like [`Self::folder`], but makes the folder if need be. A new one is kept out of git.
    pub(crate) fn make_folder(&self, file: &Path) -> PathBuf {
        let folder = self.folder(file);
        // An error is ignored here, because the graph's store reports it when it opens the folder.
        if !folder.exists() && fs::create_dir_all(&folder).is_ok() {
            let _ = fs::write(folder.join(".gitignore"), "*\n");
        }
        folder
    }
}

/// Values in place of those in the file.
#[derive(Debug, Default, clap::Args)]
pub(crate) struct Settings {
    /// Start a cell, or a path in one, with this value. May be repeated
    #[arg(long, value_name = "CELL=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

impl Settings {
    pub(crate) fn is_given(&self) -> bool {
        !self.set.is_empty()
    }

    pub(crate) fn accessors(&self) -> impl Iterator<Item = &String> {
        self.set.iter().map(|it| &it.0)
    }

    /// The graph file at `path`, with these values in it.
    pub(crate) fn read(&self, path: &Path, options: GraphFileOptions) -> Result<GraphFile> {
        let mut file = options.read(path)?;
        self.set.iter().try_for_each(|(accessor, text)| file.set(accessor, text))?;
        Ok(file)
    }
}

/// How jobs are run, and their outputs written.
#[derive(Debug, Default, clap::Args)]
pub(crate) struct JobOptions {
    /// How many jobs run at once [default: one for each core]
    #[arg(short, long, value_name = "N", value_parser = count)]
    jobs: Option<usize>,

    /// Run again the jobs whose stored outcome is a failure
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    retry: Option<bool>,

    /// Write each output even over a file that somebody else wrote
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    overwrite: Option<bool>,

    /// How long a job runs on when nobody needs it any more [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    grace: Option<Duration>,

    /// Memory for old values and for copies of stored ones [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<usize>,

    /// The size past which the state folder loses its oldest results [default: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    disk: Option<usize>,
}

impl JobOptions {
    pub(crate) fn is_given(&self) -> bool {
        let Self { jobs, retry, overwrite, grace, memory, disk } = self;
        jobs.or(*memory).or(*disk).is_some()
            || grace.is_some()
            || [retry, overwrite].contains(&&Some(true))
    }

    pub(crate) fn overwrites(&self) -> bool {
        self.overwrite == Some(true)
    }

    pub(crate) fn builder(&self) -> GraphBuilder {
        let mut builder = Graph::builder().retry_failures(self.retry == Some(true));
        if let Some(jobs) = self.jobs {
            builder = builder.jobs(jobs);
        }
        if let Some(grace) = self.grace {
            builder = builder.grace(grace);
        }
        if let Some(bytes) = self.memory {
            builder = builder.memory(bytes);
        }
        if let Some(bytes) = self.disk {
            builder = builder.disk(bytes as u64);
        }
        builder
    }
}

/// Reads `CELL=TEXT`, where a quoted key in the accessor may hold `=`.
pub(crate) fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (mut quote, mut characters) = (None, text.char_indices());
    while let Some((index, character)) = characters.next() {
        match (quote, character) {
            (None, '=') => return Ok((text[..index].trim().into(), text[index + 1..].into())),
            (None, '"' | '\'') => quote = Some(character),
            (Some('"'), '\\') => _ = characters.next(),
            _ => quote = quote.filter(|&quote| quote != character),
        }
    }
    Err("write a cell, `=` and its value, such as n=3 or config.name=test")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_assignment_splits_at_the_first_sign_outside_quotes() {
        for (accessor, value) in [("n", "a=b"), (r#"c["a\"=b"]"#, "'"), (r"c['=\']", "")] {
            assert_eq!(
                assignment(&format!("{accessor}={value}")),
                Ok((accessor.into(), value.into()))
            );
        }
        assert!(assignment("n").is_err() && assignment("c['=").is_err());
    }
}
