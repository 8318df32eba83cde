//! The text of a set-up's files.

use super::address::Address;
use crate::cli::setup_files::SetupFiles;
use crate::code::Params;
use crate::link::{PublicKey, key_file};
use crate::wire::Secret;

pub(super) const SECRET_FILE: &str = "end-to-end.key";
pub(in crate::cli) const PEERS_COMMENT: &str =
    "# The key that this sender's traffic arrives under, on each path in turn.";

pub(super) struct Layout {
    pub params: Params,
    /// Empty if the receiver dials its relays.
    pub receivers: Vec<Address>,
    /// Empty if there are none.
    pub relays: Vec<Address>,
    pub has_keys_inside: bool,
}

/// A new key, and how a configuration file names it.
struct Key {
    value: String,
    public: PublicKey,
}

pub(in crate::cli) fn tolerate_line(params: Params) -> String {
    format!("# How many of the paths may lie, stall or die.\ntolerate = {}\n", params.tolerate())
}

impl Layout {
    pub fn compose(&self) -> SetupFiles {
        let mut files = SetupFiles::default();
        let secret = self.new_key(&mut files, SECRET_FILE).value;
        let mut receiver = tolerate_line(self.params);
        let (mut sender, mut peers) = (format!("{receiver}secret = \"{secret}\"\n"), String::new());
        for path in 0..self.params.paths() {
            let (at_sender, at_receiver, last_hop) = self.compose_path(&mut files, path);
            sender += &format!("\n[[path]]\n{at_sender}");
            receiver += &format!("\n[[path]]\n{at_receiver}");
            peers += &format!("    \"{last_hop}\",\n");
        }
        receiver += &format!(
            "\n[[sender]]\nname = \"default\"\nsecret = \"{secret}\"\n{PEERS_COMMENT}\npeers = [\n{peers}]\n"
        );
        files.add_config("sender.toml", "sender", &sender);
        files.add_config("receiver.toml", "receiver", &receiver);
        files.list_keys_last();
        if self.has_keys_inside {
            files.make_private();
        }
        files
    }

    /// Adds the path's keys and its relay. Returns its table at the sender and at the receiver, and the key under
    /// which the sender's traffic arrives.
    fn compose_path(&self, files: &mut SetupFiles, path: usize) -> (String, String, PublicKey) {
        let (number, params) = (path + 1, self.params);
        let [sender, receiver] =
            ["sender", "receiver"].map(|role| self.new_key(files, &format!("{role}-{number}.key")));
        let listen = |at: &Address, invitation: &Address| {
            let (at, key) = (at.to_listen_on(&self.receivers), &receiver.value);
            format!("listen = \"{at}\"\nkey = \"{key}\"\ninvite_address = \"{invitation}\"\n")
        };
        let Some(address) = self.relays.get(path) else {
            let at = &self.receivers[path];
            return (at.hop(&sender.value, &[receiver.public]), listen(at, at), sender.public);
        };
        let relay = self.new_key(files, &format!("relay-{number}.key"));
        let (at_relay, at_receiver, last_hop) = match self.receivers.get(path) {
            Some(at) => (
                format!(
                    "peer = \"{}\"\n\n[forward]\n{}",
                    sender.public,
                    at.hop(&relay.value, &[receiver.public])
                ),
                format!("{}invite_peer = \"{}\"\n", listen(at, address), relay.public),
                relay.public,
            ),
            None => (
                format!(
                    "# The receiver dials this relay, and tells it who may send.\nreceiver = \"{}\"\n",
                    receiver.public
                ),
                Address { interface: None, ..address.clone() }
                    .hop(&receiver.value, &[relay.public]),
                sender.public,
            ),
        };
        let text = format!(
            "path = {number}\npaths = {}\ntolerate = {}\nlisten = \"{}\"\nkey = \"{}\"\n{at_relay}",
            params.paths(),
            params.tolerate(),
            address.to_listen_on(&[]),
            relay.value
        );
        files.add_config(&format!("relay-{number}.toml"), "relay", &text);
        (address.hop(&sender.value, &[relay.public]), at_receiver, last_hop)
    }

    fn new_key(&self, files: &mut SetupFiles, name: &str) -> Key {
        let secret = Secret::generate();
        match self.has_keys_inside {
            true => {
                Key { value: key_file::spell(&secret).to_string(), public: PublicKey::of(&secret) }
            }
            false => Key { value: name.to_owned(), public: files.add_key(name, secret) },
        }
    }
}
