//! What the simulators of equipment share: a device or a port, and someone at the keyboard.

use fenpos_serial::Pty;
use fenpos_station::failure::{Failure, Result};
use std::{
    io::IsTerminal,
    net::TcpListener,
    path::{Path, PathBuf},
};

/// Also returns the name to give a terminal: `link`, if there is one.
pub(super) fn open(link: Option<&Path>) -> Result<(Pty, PathBuf)> {
    let pty = Pty::open()?;
    let Some(link) = link else {
        let device = pty.path.clone();
        return Ok((pty, device));
    };
    // Only the link that an earlier run left is replaced.
    if link
        .read_link()
        .is_ok_and(|target| target.starts_with("/dev/pts"))
    {
        std::fs::remove_file(link).map_err(|error| Failure::file(link, error))?;
    }
    std::os::unix::fs::symlink(&pty.path, link).map_err(|error| Failure::file(link, error))?;
    Ok((pty, std::path::absolute(link)?))
}

pub(super) fn listen(address: &str) -> Result<TcpListener> {
    let cannot = |error| {
        Failure::new(
            "cannot_listen",
            format_args!("cannot listen on {address}: {error}"),
        )
    };
    TcpListener::bind(address).map_err(cannot)
}

/// Hands each line of standard input to `act`, on a thread of its own.
pub(super) fn follow_input(act: impl FnMut(String) + Send + 'static) {
    let input = std::io::stdin();
    // A shell stops a background job that reads its terminal.
    let is_in_background = input.is_terminal()
        && rustix::termios::tcgetpgrp(&input)
            .is_ok_and(|group| group != rustix::process::getpgrp());
    if !is_in_background {
        std::thread::spawn(move || input.lines().map_while(|line| line.ok()).for_each(act));
    }
}
