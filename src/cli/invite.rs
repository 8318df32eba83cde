//! `vpec invite`: adds a sender to a receiver's file, or removes one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::check::warn_of_shared_fate;
use super::init::{Address, PEERS_COMMENT, one_or_more, tolerate_line};
use super::{Exit, Failure, Outcome, Output};
use crate::config::{self, ConfigFile, Inlet, Invitation, ReceiverConfig, edit};
use crate::link::{PublicKey, key_file};
use crate::sys::{Staged, folder_of, real_path, write_new};
use crate::text::{escape, escape_path};
use crate::wire::Secret;

const MAX_NAME: usize = 64;
const RELOAD: &str = "Have the receiver read its file again, with `systemctl reload vpec-receive` or `vpec reload PID`.";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The sender's name, which is also that of its folder at the receiver
    name: String,
    /// The receiver's configuration, which is changed
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Write the new sender's configuration here, with its keys inside
    #[arg(long, value_name = "FILE", required_unless_present = "revoke")]
    out: Option<PathBuf>,
    /// Remove the sender. Its files stay
    #[arg(long, conflicts_with_all = ["out", "path", "relay"])]
    revoke: bool,
    /// Where the new sender reaches the receiver. Give it once for each path [default: as init recorded]
    #[arg(long, value_name = "[tcp://]HOST:PORT[%INTERFACE]", value_parser = Address::parse)]
    path: Vec<Address>,
    /// Where it reaches the relay. Give it once for each path [default: as init recorded]
    #[arg(long, value_name = "[tcp://]HOST:PORT[%INTERFACE]", value_parser = Address::parse, conflicts_with = "path")]
    relay: Vec<Address>,
}

/// A new sender's first hop on one path.
struct FirstHop {
    address: Address,
    peers: Vec<PublicKey>,
    /// The hop is a relay that dials the receiver, and so pins its senders itself.
    is_pinning_relay: bool,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    // Two runs at once would each write the file without the other's change.
    let _lock =
        File::open(folder_of(&real_path(&args.config))).and_then(|it| it.lock().map(|()| it));
    let file = ConfigFile::read(&args.config)?;
    let receiver = config::read_receiver(&file)?;
    match &args.out {
        Some(out) => invite(args, out, &file, &receiver, output),
        None => revoke(args, &file, &receiver, output),
    }
    .map(|()| Exit::Complete)
}

fn invite(
    args: &Args,
    out: &Path,
    file: &ConfigFile,
    receiver: &ReceiverConfig,
    output: &Output,
) -> Result<(), Failure> {
    let (name, recorded) = (&args.name, Invitation::read(file)?);
    check_name(name, receiver)?;
    if out == Path::new("-") {
        return Err(Failure::usage("--out needs a file, since it gets private keys"));
    }
    let hops = first_hops(args, receiver, &recorded)?;
    warn_of_shared_fate(Vec::from_iter(hops.iter().map(|it| it.address.route())).iter());
    let secret = Secret::generate();
    let mut sender = format!(
        "version = 1\nrole = \"sender\"\n{}secret = \"{}\"\n",
        tolerate_line(receiver.params),
        *key_file::spell(&secret)
    );
    let (mut peers, mut relay_lines) = (String::new(), Vec::new());
    for (number, hop) in (1..).zip(&hops) {
        let key = Secret::generate();
        let own = [PublicKey::of(&key)];
        sender += &format!("\n[[path]]\n{}", hop.address.hop(&key_file::spell(&key), &hop.peers));
        peers += &format!(
            "    {},\n",
            one_or_more(if hop.is_pinning_relay { &hop.peers } else { &own })
        );
        relay_lines
            .extend(hop.is_pinning_relay.then(|| (number, format!("\"{}\", # {name}", own[0]))));
    }

    let is_inside = recorded.iter().any(|it| it.has_key_inside) && !file.is_public();
    let key_name = (!is_inside).then(|| free_key_name(file, name));
    let value = key_name.clone().unwrap_or_else(|| key_file::spell(&secret).to_string());
    let entry = format!(
        "[[sender]]\nname = \"{name}\"\nfolder = \"{name}\"\ninvited = true\nsecret = \"{value}\"\n{PEERS_COMMENT}\npeers = [\n{peers}]\n"
    );
    write_new(out, 0o600, sender.as_bytes()).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => Failure::usage(format_args!(
            "{} already exists; choose another --out",
            escape_path(out)
        )),
        _ => unwritable(out, &error),
    })?;
    let key_path = key_name.map(|name| file.resolve(Path::new(&name)));
    let add = || {
        if let Some(path) = &key_path {
            key_file::create(path, &secret)?;
            let other_key = receiver.own_files.first().unwrap_or(&args.config);
            let owned = File::open(path).and_then(|key| give_owner_of(other_key, &key));
            owned.map_err(|error| unwritable(path, &error))?;
        }
        let former = receiver.former_folders.iter().position(|it| it == Path::new(name));
        let text = former
            .map_or(file.text.clone(), |index| edit::without_table(&file.text, "revoked", index));
        replace(&args.config, edit::with_table(&text, &entry), receiver.senders.len() + 1)
    };
    add().inspect_err(|_| {
        key_path.iter().map(PathBuf::as_path).chain([out]).for_each(|it| _ = fs::remove_file(it))
    })?;

    let lines: Vec<_> =
        relay_lines.iter().map(|(path, line)| json!({ "path": path, "line": line })).collect();
    output.event("invite", json!({ "name": name, "file": escape_path(out), "relay_lines": lines }));
    output.say(format_args!(
        "Added {name}, whose files go in the folder {name}. Its tunnels get what --permit gives to all.\nMove {} to its host, over a channel that you trust. It is all that host needs as its -c.\n{RELOAD}",
        escape_path(out)
    ));
    if !relay_lines.is_empty() {
        output.say("In each relay's file, make `peer` a list in [ ], add its line there, and reload the relay:\n");
    }
    relay_lines.iter().for_each(|(path, line)| output.say(format_args!("relay {path}:  {line}")));
    Ok(())
}

fn revoke(
    args: &Args,
    file: &ConfigFile,
    receiver: &ReceiverConfig,
    output: &Output,
) -> Result<(), Failure> {
    let names: Vec<&str> = receiver.senders.iter().map(|it| &*it.name).collect();
    let Some(index) = names.iter().position(|name| *name == args.name) else {
        let listed = if names.is_empty() { "nobody".to_owned() } else { names.join(", ") };
        return Err(file
            .invalid(format_args!("it has no sender \"{}\"; it lists {listed}", args.name))
            .into());
    };
    let mut text = edit::without_table(&file.text, "sender", index);
    let folder = &receiver.senders[index].folder;
    let is_shared = receiver.senders.iter().filter(|it| it.folder == *folder).count() > 1;
    if !is_shared && folder.iter().any(|part| part != ".") {
        let invited =
            if receiver.invited_folders.contains(folder) { "invited = true\n" } else { "" };
        let folder = toml::Value::from(folder.to_string_lossy().into_owned());
        text = edit::with_table(
            &text,
            &format!(
                "[[revoked]]\n# No other sender can change or delete what is left here.\nfolder = {folder}\n{invited}"
            ),
        );
    }
    replace(&args.config, text, names.len() - 1)?;
    let name = escape(&args.name);
    output.event("revoke", json!({ "name": args.name }));
    output.say(format_args!(
        "Removed {name}, and left its files, and any file that held its secret.\n{RELOAD}"
    ));
    if Invitation::read(file)?.iter().any(|it| it.relay.is_some()) {
        output.say(format_args!(
            "Then take {name}'s key out of `peer` at each relay that dials the receiver."
        ));
    }
    Ok(())
}

fn check_name(name: &str, receiver: &ReceiverConfig) -> Result<(), Failure> {
    let is_plain = name.starts_with(char::is_alphanumeric)
        && name.len() <= MAX_NAME
        && name.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c));
    if !is_plain {
        return Err(Failure::usage(format_args!(
            "a sender's name is also a folder's; give up to {MAX_NAME} letters, digits and - _ . @, with a letter or digit first"
        )));
    }
    // Some disks take no notice of case.
    let is_same = |other: &str| other.to_lowercase() == name.to_lowercase();
    let first_part = |folder: &Path| {
        folder.iter().find(|it| *it != ".").is_some_and(|it| is_same(&it.to_string_lossy()))
    };
    match receiver.senders.iter().find(|it| is_same(&it.name) || first_part(&it.folder)) {
        Some(other) => Err(Failure::usage(format_args!(
            "the sender \"{}\" has that name or folder already; choose another name, or --revoke that sender first",
            escape(&other.name)
        ))),
        None => Ok(()),
    }
}

fn first_hops(
    args: &Args,
    receiver: &ReceiverConfig,
    recorded: &[Invitation],
) -> Result<Vec<FirstHop>, Failure> {
    let (flag, given) =
        if args.path.is_empty() { ("--relay", &args.relay) } else { ("--path", &args.path) };
    if !given.is_empty() && given.len() != recorded.len()
        || !given.iter().all(Address::can_be_dialled)
    {
        return Err(Failure::usage(format_args!(
            "give {flag} once for each of the {} paths, with a host and a port",
            recorded.len()
        )));
    }
    let hop = |(path, (inlet, record)): (usize, (&Inlet, &Invitation))| {
        let refuse = |why| Failure::usage(format_args!("path {}: {why}", path + 1));
        let address =
            given.get(path).cloned().or_else(|| Address::parse(record.address.as_ref()?).ok());
        let address = address.ok_or_else(|| {
            refuse("the receiver's file does not say where senders dial; give --path or, with relays, --relay, once for each path")
        })?;
        let is_relayed = !args.relay.is_empty() || args.path.is_empty() && record.relay.is_some();
        let (peers, is_pinning_relay) = match inlet {
            Inlet::Wait(_) if !args.path.is_empty() => {
                return Err(refuse("the receiver dials a relay there; give --relay"));
            }
            Inlet::Wait(spec) => (spec.relay.peers.clone(), false),
            Inlet::Listen(spec) if !is_relayed => (vec![PublicKey::of(&spec.key)], false),
            Inlet::Listen(_) => {
                let is_in_use =
                    |key: &PublicKey| inlet.senders().is_empty() || inlet.senders().contains(key);
                if !record.relay.iter().all(is_in_use) {
                    return Err(refuse(
                        "no sender comes under `invite_peer` any more; give it the relay's present key",
                    ));
                }
                let in_use = receiver.senders.first().map(|it| it.keys[path].clone());
                let keys = record.relay.map(|key| vec![key]).or(in_use);
                (
                    keys.ok_or_else(|| {
                        refuse("the relay's key is not known; give it as `invite_peer` in the file")
                    })?,
                    true,
                )
            }
        };
        Ok(FirstHop { address, peers, is_pinning_relay })
    };
    receiver.paths.iter().zip(recorded).enumerate().map(hop).collect()
}

fn free_key_name(file: &ConfigFile, sender: &str) -> String {
    let mut names = (1..).map(|count| match count {
        1 => format!("secret-{sender}.key"),
        _ => format!("secret-{sender}-{count}.key"),
    });
    names.find(|name| file.resolve(Path::new(name)).symlink_metadata().is_err()).unwrap_or_default()
}

/// Gives the receiver's file this text, if it then has this many senders. Its owner and mode stay.
fn replace(path: &Path, text: String, senders: usize) -> Result<(), Failure> {
    let new = ConfigFile::of_text(path, text)
        .and_then(|file| Ok((config::read_receiver(&file)?, file.text)));
    let Some((_, text)) = new.ok().filter(|(receiver, _)| receiver.senders.len() == senders) else {
        return Err(Failure::usage(format_args!(
            "{} is left as it was: invite needs each sender in a [[sender]] table of its own",
            escape_path(path)
        )));
    };
    let write = |path: &Path| {
        let mut staged = Staged::beside(path)?;
        staged.write_all(edit::saved_like(&text, &fs::read(path)?).as_bytes())?;
        give_owner_of(path, staged.file())?;
        staged.set_mode(path.metadata()?.mode() & 0o777)?;
        staged.sync().and_then(|()| staged.commit(path))
    };
    write(&real_path(path)).map_err(|error| unwritable(path, &error))
}

/// A service must still be able to read what root has written for it.
fn give_owner_of(model: &Path, file: &File) -> io::Result<()> {
    let (wanted, own) = (model.metadata()?, file.metadata()?);
    match (wanted.uid(), wanted.gid()) {
        ids if ids == (own.uid(), own.gid()) => Ok(()),
        (user, group) => fchown(file, Some(user), Some(group)),
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::usage(format_args!("cannot write {}: {error}", escape_path(path)))
}
