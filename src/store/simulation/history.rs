//! What the commands were told, and whether that keeps the manual's promises.

use std::ops::Range;

/// An object is known by its size, which no other has. `None` is a name without one.
pub type Value = Option<u64>;

pub struct Write {
    pub name: usize,
    pub value: Value,
    /// In true microseconds. It has no end while it is under way.
    pub time: Range<i64>,
    pub is_acknowledged: bool,
}

pub struct Read {
    pub by: &'static str,
    pub name: usize,
    pub value: Value,
    pub time: Range<i64>,
}

#[derive(Default)]
pub struct History {
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
    /// When each prune ran that was told to end the puts under way.
    pub sweeps: Vec<Range<i64>>,
    /// The puts that failed because of a prune, although they took less than an hour to begin, and to end.
    pub overtaken: Vec<Range<i64>>,
    pub was_told_to_keep_nothing: bool,
    pub has_wrong_clocks: bool,
}

impl History {
    fn of(&self, name: usize) -> impl Iterator<Item = &Write> {
        self.writes.iter().filter(move |it| it.name == name)
    }

    /// A read must give a write that had begun, and that no acknowledged one had followed.
    pub fn check_reads(&self) -> Result<(), String> {
        for read in &self.reads {
            let is_followed = |end: i64| {
                self.of(read.name).any(|it| {
                    it.is_acknowledged && end < it.time.start && it.time.end < read.time.start
                })
            };
            // A write that failed on a machine whose clock was ahead may still outnumber later ones.
            let may_be_late = |it: &Write| !it.is_acknowledged && self.has_wrong_clocks;
            let explains = |it: &Write| {
                it.value == read.value
                    && it.time.start <= read.time.end
                    && (may_be_late(it) || !is_followed(it.time.end))
            };
            if !self.of(read.name).any(explains) && (read.value.is_some() || is_followed(0)) {
                let what = if read.value.is_some() { "rolled back or brought back" } else { "hid" };
                return Err(format!(
                    "{} {what} name {}: it gave {:?}",
                    read.by, read.name, read.value
                ));
            }
        }
        Ok(())
    }

    /// Only a sweep may end a put that has lasted less than `longest`.
    pub fn check_puts_were_spared(&self, longest: i64) -> Result<(), String> {
        let was_swept = |put: &Range<i64>| {
            self.sweeps.iter().any(|it| it.start <= put.end && put.start <= it.end)
        };
        match self.overtaken.iter().find(|it| !was_swept(it) && it.end - it.start < longest) {
            Some(put) if !self.has_wrong_clocks => {
                Err(format!("a plain prune ended the put of {put:?}"))
            }
            _ => Ok(()),
        }
    }

    /// The objects that nothing can have replaced before `since`, each with its name.
    pub fn must_be_kept(&self, since: i64) -> impl Iterator<Item = (usize, u64)> {
        let is_recent = move |old: &&Write| {
            let may_replace = |it: &&Write| {
                it.value != old.value && !(it.is_acknowledged && it.time.end < old.time.start)
            };
            self.of(old.name)
                .filter(may_replace)
                .all(|it| it.time.start.max(old.time.start) > since)
        };
        let kept =
            self.writes.iter().filter(|it| it.is_acknowledged && !self.was_told_to_keep_nothing);
        kept.filter(is_recent).filter_map(|it| Some((it.name, it.value?)))
    }
}
