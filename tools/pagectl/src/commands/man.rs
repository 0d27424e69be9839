// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl man`: one page, with every command's options and the format of the configuration.

use std::io::{self, Write};

use clap::Command;
use clap_mangen::Man;

/// One of clap_mangen's sections, without its heading.
fn body(
    out: &mut Vec<u8>,
    render: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut section = Vec::new();
    render(&mut section)?;
    let lines = section.split_inclusive(|&byte| byte == b'\n');
    out.extend(lines.skip_while(|line| !line.starts_with(b".SH")).skip(1).flatten());
    Ok(())
}

fn commands(out: &mut Vec<u8>, parent: &Command) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        let name = format!("{} {}", parent.get_name(), command.get_name());
        let command = command
            .clone()
            .name(name.clone())
            .disable_help_flag(true)
            .disable_help_subcommand(true);
        let man = Man::new(command.clone());
        writeln!(out, ".SS \"{}\"", name.replace('-', "\\-"))?;
        body(out, |to| man.render_synopsis_section(to))?;
        writeln!(out, ".PP")?;
        body(out, |to| man.render_description_section(to))?;
        body(out, |to| man.render_options_section(to))?;
        commands(out, &command)?;
    }
    Ok(())
}

pub fn page(pagectl: &Command) -> io::Result<Vec<u8>> {
    let (man, mut out) = (Man::new(pagectl.clone()), Vec::new());
    man.render_title(&mut out)?;
    man.render_name_section(&mut out)?;
    man.render_synopsis_section(&mut out)?;
    man.render_description_section(&mut out)?;
    man.render_options_section(&mut out)?;
    writeln!(out, ".SH COMMANDS")?;
    commands(&mut out, pagectl)?;
    out.extend(include_bytes!("../../formats.roff"));
    Ok(out)
}
