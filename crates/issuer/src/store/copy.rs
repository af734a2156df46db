//! Copying the whole books: to a backup, or to another database that then takes them over.

use super::{
    archive::ARCHIVE_LOCK,
    head::{Custody, Head},
    migration,
    pool::Store,
    schema::TABLES,
    sql::{Access, Sql},
    sqlite::Sqlite,
    years,
};
use crate::{
    error::{StoreError, Stored},
    progress::Progress,
};
use std::path::Path;

fn count_rows(sql: &mut dyn Sql, table: &str) -> Stored<u64> {
    let count = sql.integer(&format!("SELECT count(*) FROM {table}"), &[])?;
    Ok(count.unwrap_or(0).unsigned_abs())
}

/// Into books that are empty.
fn copy(from: &mut dyn Sql, to: &mut dyn Sql, progress: Progress<'_>) -> Stored<()> {
    let counts = TABLES.iter().map(|table| count_rows(from, table));
    let (total, mut done) = (counts.sum::<Stored<u64>>()?, 0);
    for year in years::live(from)? {
        years::add_partitions(to, year)?;
    }
    for table in TABLES {
        from.scan(&format!("SELECT * FROM {table}"), &mut |_, rows| {
            done += rows.len() as u64;
            progress(done, total);
            to.append(table, &rows)
        })?;
    }
    years::restart_numbers(to)?;
    for row in from.query("SELECT zone, cut_off FROM fenpos_issuer", &[])? {
        to.execute("UPDATE fenpos_issuer SET zone = $1, cut_off = $2", &row)?;
    }
    Ok(())
}

/// Drops the stale copy that an earlier attempt at the same move left. Anything else is refused.
fn make_room(target: &mut dyn Sql, move_id: &str) -> Stored<()> {
    let head = Head::read(target)?;
    let is_stale_copy =
        head.custody == Custody::Arriving && head.move_id.is_some_and(|id| id.starts_with(move_id));
    if is_stale_copy {
        years::drop_partitions(target)?;
    }
    for table in TABLES {
        if is_stale_copy {
            target.batch(&format!("DELETE FROM {table}"))?;
        } else if target.has_row(&format!("SELECT * FROM {table} LIMIT 1"), &[])? {
            return Err(StoreError(
                "the new database holds books already; give an empty one".into(),
            ));
        }
    }
    Ok(())
}

fn random_id() -> Stored<String> {
    fenpos_messages::new_token().map_err(|error| StoreError(error.to_string()))
}

impl Store {
    /// Copies the books as of one moment, while work goes on, to an SQLite file that must not exist.
    pub fn back_up(&self, destination: &Path, progress: Progress<'_>) -> Stored<()> {
        let failed =
            |error: std::io::Error| StoreError(format!("{}: {error}", destination.display()));
        let folder = destination
            .parent()
            .filter(|folder| *folder != Path::new(""));
        let folder = folder.unwrap_or(Path::new("."));
        let staged = tempfile::NamedTempFile::new_in(folder).map_err(failed)?;
        let mut backup = Sqlite::open_for_backup(staged.path())?;
        backup.begin(Access::WriteAlone)?;
        migration::migrate(&mut backup, &mut |_, _| ())?;
        self.run_here(Access::Read, |books| copy(books, &mut backup, progress))?;
        backup.batch("COMMIT")?;
        let kept = staged.persist_noclobber(destination);
        kept.map_err(|error| failed(error.error))?;
        std::fs::File::open(folder)
            .and_then(|folder| folder.sync_all())
            .map_err(failed)
    }

    /// Hands the books over to an empty database, and closes this one to all further work.
    ///
    /// The copy is committed as `arriving`, then these books as `left`, and last the copy as `here`.
    /// So the two never both take work, and running it again finishes a move that was killed.
    pub fn move_to(&self, target: &Self, progress: Progress<'_>) -> Stored<()> {
        // The id is stored first, so that a later attempt knows the copy that this one may leave.
        let (custody, id) = self.run(Access::WriteAlone, |books| {
            let mut head = Head::read(books)?;
            let id = head.move_id.get_or_insert(random_id()?).clone();
            head.write(books)?;
            Ok::<_, StoreError>((head.custody, id))
        })?;
        let mut attempt = Some(id.clone());
        if custody != Custody::Left {
            if target.run(Access::Read, Head::read)?.move_id == attempt {
                return Err(StoreError("the books are in that database already".into()));
            }
            attempt = Some(format!("{id}/{}", random_id()?));
            let marked = |custody: Custody| Head {
                custody,
                move_id: attempt.clone(),
            };
            self.run_here(Access::WriteAlone, |books| {
                books.lock(&[ARCHIVE_LOCK])?;
                target.run(Access::WriteAlone, |new| {
                    make_room(new, &id)?;
                    copy(books, new, progress)?;
                    marked(Custody::Arriving).write(new)
                })?;
                marked(Custody::Left).write(books)
            })?;
        }
        target.run(Access::WriteAlone, |new| {
            let mut head = Head::read(new)?;
            if head.move_id != attempt || head.custody == Custody::Left {
                return Err(StoreError(
                    "its books have already moved, to another database than that".into(),
                ));
            }
            head.custody = Custody::Here;
            head.write(new)
        })
    }
}
