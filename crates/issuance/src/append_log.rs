//! A file of lines that only grows, for what must be on disk before a card is touched.

use crate::error::IssuanceError;
use std::{
    fmt::Display,
    fs::File,
    io::{Read, Write},
    path::{Path, PathBuf},
};

pub(crate) struct AppendLog {
    file: File,
    path: PathBuf,
}

fn failure(path: &Path, cause: impl Display) -> IssuanceError {
    IssuanceError::Other(format!("{}: {cause}", path.display()))
}

impl AppendLog {
    /// Opens it, or makes it, for this process alone. `heading` names its kind and its version, and
    /// `read` takes each line after that.
    pub(crate) fn open<T, Entries: FromIterator<T>>(
        path: &Path,
        heading: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<(Self, Entries), IssuanceError> {
        let failed = |error: std::io::Error| failure(path, error);
        if !path.exists() {
            path.parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .map_err(failed)?;
            fenpos_input::create_private(path, format!("{heading}\n").as_bytes())
                .map_err(failed)?;
        }
        let mut file = File::options()
            .read(true)
            .append(true)
            .open(path)
            .map_err(failed)?;
        file.try_lock()
            .map_err(|_| failure(path, "another fenpos is working on cards from this home"))?;
        let mut text = String::new();
        file.read_to_string(&mut text).map_err(failed)?;

        // A last line with no end was cut by a power failure, before its card was touched.
        let whole = text.rsplit_once('\n').map_or("", |(whole, _)| whole);
        let mut lines = whole.lines().zip(1..);
        if lines.next().map(|(first, _)| first) != Some(heading) {
            let cause = format_args!(
                "it does not start with `{heading}`, so it is from a newer fenpos, or is another file"
            );
            return Err(failure(path, cause));
        }
        let entries = lines
            .map(|(line, number)| {
                read(line).ok_or_else(|| failure(path, format_args!("line {number} is damaged")))
            })
            .collect::<Result<Entries, IssuanceError>>()?;
        file.set_len(whole.len() as u64 + 1).map_err(failed)?;
        Ok((
            Self {
                file,
                path: path.to_owned(),
            },
            entries,
        ))
    }

    /// Returns once the line is on disk.
    pub(crate) fn append(&mut self, line: &str) -> Result<(), IssuanceError> {
        let written = self.file.write_all(format!("{line}\n").as_bytes());
        written
            .and_then(|()| self.file.sync_data())
            .map_err(|error| failure(&self.path, error))
    }
}
