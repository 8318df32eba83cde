//! Real nodes with their folders in memory, for the simulation. A node that lies has doubles to answer for it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use super::disk::{RECORD, SHARE, children};
use super::{Caller, Node, Settings};
use crate::link::memory::MemoryLink;
use crate::link::{MessageReader, MessageWriter, Stream};
use crate::store::nodes::client::NodeClient;
use crate::store::nodes::cluster::{Cluster, Member, Roster};
use crate::store::nodes::message::{self, Call, CallResult, Request};
use crate::store::simulation::{KEYS, Mood, Process, Site, World};
use crate::store::{Client, Timing};
use crate::sync::Lock;

/// Going through all 256 buckets would take most of a schedule's time.
pub(in crate::store) const LAST_BUCKET: u8 = 1;

pub(in crate::store) struct NodeSite(Arc<Hosts>);

struct Hosts {
    world: Arc<World>,
    roster: Roster,
    nodes: Vec<Arc<Node>>,
    /// For each liar: a node that went back in time, and one that has only what it alone was given.
    doubles: Mutex<Vec<Option<[Arc<Node>; 2]>>>,
    root: TempDir,
}

impl NodeSite {
    pub fn new(world: &Arc<World>, rng: &mut Rng) -> Self {
        let (count, root) =
            (world.store.shape().nodes(), tempfile::tempdir_in("/dev/shm").unwrap());
        let members = vec![Member { address: String::new(), keys: Vec::new() }; count];
        let roster = Roster {
            store: world.store.clone(),
            members,
            key: [0; 32].into(),
            timing: Timing::default(),
        };
        let site = Self(Arc::new_cyclic(|hosts: &Weak<Hosts>| {
            let node = |index: usize| {
                let (hosts, process) =
                    (hosts.clone(), Process::new(world.clone(), rng.fork(), 0, 0.02));
                let reach = Box::new(move |it: &Roster, nodes| {
                    connect(Cluster::new(it, nodes), &hosts, &process)
                });
                Arc::new(Node {
                    reach,
                    ..open(world, &roster, index, root.path().join(index.to_string()))
                })
            };
            let nodes = (0..count).map(node).collect();
            Hosts { world: world.clone(), roster, nodes, doubles: vec![None; count].into(), root }
        }));
        site.remember_the_present();
        site
    }
}

fn open(world: &World, roster: &Roster, index: usize, folder: PathBuf) -> Node {
    let (roster, listen, client_keys) = (roster.clone(), String::new(), Vec::new());
    Node::open(Settings { roster, index, listen, folder, client_keys, keep: world.keep() }).unwrap()
}

fn connect(cluster: Cluster, hosts: &Weak<Hosts>, process: &Arc<Process>) -> Cluster {
    let link = |node| {
        let (hosts, process) = (hosts.clone(), process.clone());
        MemoryLink(Box::new(move |stream| {
            drop(tokio::spawn(carry(hosts.clone(), process.clone(), node, stream)))
        }))
    };
    cluster.over(link, LAST_BUCKET)
}

/// Takes one call to a node and its answers back. Each message is under way by itself.
async fn carry(
    hosts: Weak<Hosts>,
    process: Arc<Process>,
    index: usize,
    mut caller: Stream,
) -> Option<()> {
    let request = caller.reader.read(usize::MAX).await.ok()??;
    let call = postcard::from_bytes::<Request>(&request).unwrap().call;
    let is_write = matches!(
        call,
        Call::Stage
            | Call::Commit(_)
            | Call::Fence(_)
            | Call::Bar(..)
            | Call::Prune
            | Call::Repair(_)
    );
    if is_write {
        process.note_turning_point();
    }
    let (mood, mut rng) = process.travel(index).await.ok()?;
    let hosts = hosts.upgrade()?;
    let double = |which: usize| Some(hosts.doubles.locked()[index].as_ref()?[which].clone());
    let node = match mood {
        Mood::Full if is_write => {
            return message::send(&mut caller.writer, &CallResult::<()>::Full(String::new()))
                .await
                .ok();
        }
        _ if matches!(call, Call::Repair(_)) => hosts.nodes[index].clone(),
        Mood::RolledBack | Mood::ShowsTheDeleted if !is_write => double(0)?,
        Mood::Hides if !is_write => double(1)?,
        Mood::Forgets => double(1)?,
        _ => hosts.nodes[index].clone(),
    };
    let (mut onward, far) = Stream::pair();
    onward.writer.write(vec![request]).await.ok()?;
    let serve = async { node.serve_call(Caller::Client, &MemoryLink(Box::new(drop)), far).await };
    let pass = async |mut from: MessageReader,
                      mut to: MessageWriter,
                      mut garbling: Option<&mut Rng>| {
        while let Ok(Some(bytes)) = from.read(usize::MAX).await {
            let mut bytes = bytes.to_vec();
            if let Some(rng) = garbling.as_mut().filter(|_| !bytes.is_empty()) {
                let at = rng.usize(..bytes.len());
                bytes[at] ^= 1;
            }
            if process.travel(index).await.is_err() || to.write(vec![bytes.into()]).await.is_err() {
                return;
            }
        }
    };
    let garbling = matches!(mood, Mood::Garbles | Mood::Restamps).then_some(&mut rng);
    tokio::join!(
        serve,
        pass(caller.reader, onward.writer, None),
        pass(onward.reader, caller.writer, garbling)
    );
    Some(())
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let below = |path: PathBuf| if path.is_dir() { files_below(&path) } else { vec![path] };
    children(folder).unwrap().into_iter().flat_map(below).collect()
}

impl Site for NodeSite {
    fn client(&self, process: Arc<Process>) -> Client {
        let cluster = Cluster::new(&self.0.roster, self.0.world.store.shape().all_nodes());
        let cluster = connect(cluster, &Arc::downgrade(&self.0), &process);
        Client::Nodes(NodeClient::over(cluster, KEYS.clone(), Arc::new(process)))
    }

    fn remember_the_present(&self) {
        let Hosts { world, roster, nodes, doubles, root } = &*self.0;
        for index in world.faulty.iter() {
            let [past, empty] = [(); 2].map(|()| tempfile::tempdir_in(root).unwrap().keep());
            for file in files_below(&nodes[index].disk.root) {
                let copy = past.join(file.strip_prefix(&nodes[index].disk.root).unwrap());
                // The node may be replacing the file just now.
                let _ = fs::create_dir_all(copy.parent().unwrap())
                    .and_then(|()| fs::hard_link(file, copy));
            }
            doubles.locked()[index] =
                Some([past, empty].map(|it| Arc::new(open(world, roster, index, it))));
        }
    }

    /// A node tells an earlier version's age by its record's time.
    fn skip(&self, seconds: u64) {
        for node in &self.0.nodes {
            for file in files_below(&node.disk.root.join("earlier")).iter().flat_map(File::open) {
                let earlier =
                    file.metadata().unwrap().modified().unwrap() - Duration::from_secs(seconds);
                file.set_modified(earlier).unwrap();
            }
            node.disk.drop_earlier(self.0.world.keep()).unwrap();
        }
    }

    fn held(&self, node: usize) -> usize {
        let files = files_below(&self.0.nodes[node].disk.root);
        let count = |end| files.iter().filter(|it| it.to_string_lossy().ends_with(end)).count();
        count(RECORD).max(count(SHARE))
    }
}
