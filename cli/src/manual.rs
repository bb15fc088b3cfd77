//! `ringport completions` and `ringport man`. Both are made from the command line's own definition.

use std::io;

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::failure::{Failure, Outcome};
use crate::output::Stdout;

const INSTALLING: &str = "\
Examples:
  ringport completions bash > ~/.local/share/bash-completion/completions/ringport
  ringport completions zsh > ~/.zfunc/_ringport
  ringport completions fish > ~/.config/fish/completions/ringport.fish";

#[derive(Debug, clap::Args)]
#[command(after_help = INSTALLING)]
pub(crate) struct Completions {
    /// The shell to write them for
    shell: Shell,
}

pub(crate) fn completions(options: &Completions, mut command: Command) -> Outcome {
    // The generator panics if it cannot write, so it writes to memory and not to stdout.
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut command, "ringport", &mut script);
    print(&script)
}

/// One page, with a section for each command.
pub(crate) fn man(command: Command) -> Outcome {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let (man, mut page) = (Man::new(command.clone()), Vec::new());
    man.render_title(&mut page)
        .and_then(|()| man.render_name_section(&mut page))
        .and_then(|()| describe(&command, &mut page))
        .map_err(Failure::of_stdout)?;
    print(&page)
}

fn describe(command: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    let name = command.get_bin_name().unwrap_or(command.get_name());
    let (man, mut parts) = (Man::new(command.clone()), Vec::new());
    let is_top = !name.contains(' ');
    if !is_top {
        man.render_description_section(&mut parts)?;
    }
    man.render_synopsis_section(&mut parts)?;
    man.render_options_section(&mut parts)?;

    let mut parts = String::from_utf8_lossy(&parts).into_owned();
    if !is_top {
        let title = format!(".SH \"{}\"", name.to_uppercase());
        parts = parts.replace(".SH ", ".SS ").replacen(".SS DESCRIPTION", &title, 1);
    }
    page.extend(parts.bytes());
    if let Some(notes) = command.get_after_help() {
        // The notes are laid out in columns, and a line of them may start with a dot.
        let escaped =
            notes.to_string().replace('\\', r"\e").replace('-', r"\-").replace('\n', "\n\\&");
        page.extend(format!(".SS NOTES\n.nf\n\\&{escaped}\n.fi\n").bytes());
    }
    let mut visible = command.get_subcommands().filter(|command| !command.is_hide_set());
    visible.try_for_each(|command| describe(command, page))
}

fn print(bytes: &[u8]) -> Outcome {
    let mut stdout = Stdout::open()?;
    stdout.write(bytes).and_then(|()| stdout.finish())
}
