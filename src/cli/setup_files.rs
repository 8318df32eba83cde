//! What `vpec init` and `vpec store init` share: a folder of new keys and configuration files.

use std::fs;
use std::io;
use std::path::Path;

use serde_json::{Value, json};

use super::{Failure, Output};
use crate::link::{PublicKey, key_file};
use crate::sys::{make_folders, write_new};
use crate::text::escape_path;
use crate::wire::Secret;

/// The files are gathered in memory, so that none is written unless all can be.
#[derive(Default)]
pub(super) struct SetupFiles(Vec<(String, Content)>);

enum Content {
    Key(Secret),
    /// A configuration file's text and mode.
    Config(String, u32),
}

impl SetupFiles {
    pub fn add_key(&mut self, name: &str, secret: Secret) -> PublicKey {
        let public = PublicKey::of(&secret);
        self.0.push((name.to_owned(), Content::Key(secret)));
        public
    }

    pub fn new_key(&mut self, name: &str) -> PublicKey {
        self.add_key(name, Secret::generate())
    }

    /// `body` is what follows the version and the role.
    pub fn add_config(&mut self, name: &str, role: &str, body: &str) {
        let text = format!("version = 1\nrole = \"{role}\"\n{body}");
        self.0.push((name.to_owned(), Content::Config(text, 0o666)));
    }

    /// Makes the configuration files private to their owner, for when users will add credentials to them.
    pub fn make_private(&mut self) {
        for (_, content) in &mut self.0 {
            if let Content::Config(_, mode) = content {
                *mode = 0o600;
            }
        }
    }

    /// Moves the keys to the end of the list. Otherwise files are listed in the order in which they were added.
    pub fn list_keys_last(&mut self) {
        self.0.sort_by_key(|(_, content)| matches!(content, Content::Key(_)));
    }

    pub fn check_names_are_free(&self, dir: &Path) -> Result<(), Failure> {
        let mut paths = self.0.iter().map(|(name, _)| dir.join(name));
        let Some(taken) = paths.find(|path| path.symlink_metadata().is_ok()) else { return Ok(()) };
        Err(Failure::usage(format_args!(
            "{} already exists, and init overwrites nothing; choose another --dir",
            escape_path(taken)
        )))
    }

    /// Makes `dir` if need be, and overwrites nothing in it.
    pub fn write(&self, dir: &Path) -> Result<(), Failure> {
        self.check_names_are_free(dir)?;
        let paths = || self.0.iter().map(|(name, _)| dir.join(name));
        let unwritable = |error: io::Error| {
            Failure::usage(format_args!("cannot write to {}: {error}", escape_path(dir)))
        };
        make_folders(dir).map_err(unwritable)?;
        for (written, (path, (_, content))) in paths().zip(&self.0).enumerate() {
            let result = match content {
                Content::Key(secret) => key_file::create(&path, secret).map_err(Failure::from),
                Content::Config(text, mode) => {
                    write_new(&path, *mode, text.as_bytes()).map_err(unwritable)
                }
            };
            // Half a set is of no use, and would make the next run refuse this folder.
            result.inspect_err(|_| paths().take(written).for_each(|p| _ = fs::remove_file(p)))?;
        }
        Ok(())
    }

    /// Prints the `init` event: the object `fields`, with the folder and the files to copy.
    pub fn announce(&self, dir: &Path, mut fields: Value, output: &Output) {
        fields["dir"] = escape_path(dir).into();
        fields["files"] = json!(self.0.iter().map(|(name, _)| name).collect::<Vec<_>>());
        output.event("init", fields);
    }
}
