//! `vpec store init`, and the files of a store of nodes.

use std::fmt::Write as _;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::init_backends;
use crate::cli::output::table;
use crate::cli::setup_files::SetupFiles;
use crate::cli::{Exit, Failure, Outcome, Output, values};
use crate::link::PublicKey;
use crate::store::Keys;
use crate::store::backends::Location;
use crate::store::code::{Code, Counts, Shape};
use crate::store::config::{CLIENT_ROLE, NODE_ROLE};
use crate::text::{count, escape_path};
use crate::wire::Secret;

const DEFAULT_NODES: usize = 8;
pub(super) const SECRET_FILE: &str = "client.secret";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder for the new files
    #[arg(long)]
    dir: PathBuf,
    /// A bucket or a folder to keep shares in, as s3://BUCKET/PREFIX?endpoint=URL or file:///FOLDER. Give
    /// at least 3T + 1. Without any, the store is one of vpec's own nodes
    #[arg(long = "backend", value_name = "URL")]
    #[arg(conflicts_with_all = ["nodes", "read", "helpers", "alpha", "beta", "base_port", "addresses"])]
    backends: Vec<Location>,
    /// How long to keep a version that is replaced or removed [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = values::retention)]
    keep: Option<Duration>,
    /// How many nodes there are [default: 8, or one for each --node]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// How many nodes a read asks. The other N - K may fail [default: as --helpers]
    #[arg(long, value_name = "K")]
    read: Option<usize>,
    /// How many nodes help in a repair [default: N - 1]
    #[arg(long, value_name = "D")]
    helpers: Option<usize>,
    /// How many back ends or nodes may lie
    #[arg(long, value_name = "T", default_value_t = 1)]
    tolerate: usize,
    /// The rows of a stripe on each node [default: the least storage]
    #[arg(long, requires = "beta")]
    alpha: Option<usize>,
    /// The rows of a stripe that each helper sends
    #[arg(long, requires = "alpha")]
    beta: Option<usize>,
    #[command(flatten)]
    addresses: Addresses,
}

#[derive(clap::Args)]
pub(super) struct Addresses {
    /// The first of N UDP ports on loopback
    #[arg(long, value_name = "P", default_value_t = 4500)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,
    /// A node's address, once for each node, in place of loopback
    #[arg(long = "node", value_name = "HOST:PORT", conflicts_with = "base_port")]
    #[arg(value_parser = values::host_and_port)]
    addresses: Vec<String>,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    if !args.backends.is_empty() {
        return init_backends::run(&args.dir, &args.backends, args.tolerate, args.keep, output);
    }
    let shape = args.shape()?;
    let code = Code::search(shape).map_err(Failure::usage)?;
    let files = node_files(&code, Secret::generate(), &args.addresses, args.keep, &[])?;
    files.write(&args.dir)?;
    describe(shape, args, &files, output);
    Ok(Exit::Complete)
}

impl Args {
    fn shape(&self) -> Result<Shape, Failure> {
        let listed = Some(self.addresses.addresses.len()).filter(|&listed| listed > 0);
        let nodes = self.nodes.or(listed).unwrap_or(DEFAULT_NODES);
        let helpers = self.helpers.unwrap_or(nodes.saturating_sub(1));
        let counts =
            Counts { nodes, read: self.read.unwrap_or(helpers), helpers, tolerate: self.tolerate };
        let shape = match self.alpha.zip(self.beta) {
            Some((alpha, beta)) => Shape::new(counts, alpha, beta),
            None => Shape::minimum_storage(counts),
        };
        shape.map_err(Failure::usage)
    }
}

impl Addresses {
    fn of(&self, nodes: usize) -> Result<Vec<String>, Failure> {
        let given = &self.addresses;
        if given.is_empty() {
            let port = |node: usize| self.base_port.checked_add(node as u16);
            let all: Option<_> =
                (0..nodes).map(|node| Some(format!("127.0.0.1:{}", port(node)?))).collect();
            return all.ok_or_else(|| {
                Failure::usage(format_args!("--base-port leaves no room for {nodes} ports"))
            });
        }
        if given.len() != nodes {
            return Err(Failure::usage(format_args!(
                "give --node {nodes} times, once for each node, or not at all"
            )));
        }
        match (1..nodes).find(|&at| given[..at].contains(&given[at])) {
            Some(at) => Err(Failure::usage(format_args!("--node {} is given twice", given[at]))),
            None => Ok(given.clone()),
        }
    }
}

/// The keys and configuration files of a store of nodes. `folders` has the data folder of each node
/// that already has one.
pub(super) fn node_files(
    code: &Code,
    secret: Secret,
    given: &Addresses,
    keep: Option<Duration>,
    folders: &[Option<&str>],
) -> Result<SetupFiles, Failure> {
    let (addresses, on_loopback) = (given.of(code.shape().nodes())?, given.addresses.is_empty());
    let keep =
        keep.map_or(String::new(), |it| format!("keep = \"{}\"\n", values::show_retention(it)));
    let node_keys: Vec<Secret> = addresses.iter().map(|_| Secret::generate()).collect();
    let mut shared = store_section(code, &Keys::new(&secret));
    for (address, key) in addresses.iter().zip(&node_keys) {
        let (address, key) = (toml::Value::from(address.as_str()), PublicKey::of(key));
        let _ = write!(shared, "\n[[node]]\naddress = {address}\npublic_key = \"{key}\"\n");
    }
    let mut files = SetupFiles::default();
    files.add_key(SECRET_FILE, secret);
    let client = files.new_key("client.key");
    let text = format!(
        "key = \"client.key\"\n\
         # Back this file up. Without it nothing in the store can be read.\n\
         secret = \"{SECRET_FILE}\"\n{shared}"
    );
    files.add_config("client.toml", CLIENT_ROLE, &text);
    for (number, (address, key)) in (1..).zip(addresses.iter().zip(node_keys)) {
        let port = address.rsplit(':').next().unwrap_or_default();
        let listen = if on_loopback { address.clone() } else { format!("*:{port}") };
        let data = folders.get(number - 1).copied().flatten().map(str::to_owned);
        let data = toml::Value::from(data.unwrap_or_else(|| format!("node-{number}")));
        let text = format!(
            "number = {number}\nlisten = \"{listen}\"\n\
             key = \"node-{number}.key\"\ndata = {data}\nclient = \"{client}\"\n{keep}{shared}"
        );
        files.add_key(&format!("node-{number}.key"), key);
        files.add_config(&format!("node-{number}.toml"), NODE_ROLE, &text);
    }
    Ok(files)
}

fn store_section(code: &Code, keys: &Keys) -> String {
    let (shape, signing_key) = (code.shape(), keys.signing_key());
    let (Counts { nodes, read, helpers, tolerate }, alpha, beta) =
        (shape.counts(), shape.alpha(), shape.beta());
    let parity: String = code.parity().map(|row| format!("    {row:?},\n")).collect();
    format!(
        "\n# This section is the same in every file of the store, and never changes.\n\
         [store]\nsigning_key = \"{signing_key}\"\nnodes = {nodes}\nread = {read}\n\
         helpers = {helpers}\ntolerate = {tolerate}\nalpha = {alpha}\nbeta = {beta}\n\
         parity = [\n{parity}]\n"
    )
}

fn describe(shape: Shape, args: &Args, files: &SetupFiles, output: &Output) {
    let Counts { nodes, read, helpers, tolerate } = shape.counts();
    let usable = |rows: usize| rows as f64 / (nodes * shape.alpha()) as f64;
    let traffic = |rows: usize| (helpers * shape.beta()) as f64 / rows as f64;
    let (rows, bound) = (shape.rows(), shape.upper_bound());
    files.announce(
        &args.dir,
        json!({
            "nodes": nodes, "read": read, "helpers": helpers, "tolerate": tolerate,
            "alpha": shape.alpha(), "beta": shape.beta(), "rows": rows, "rows_bound": bound,
            "usable": usable(rows), "usable_bound": usable(bound),
            "repair_traffic": traffic(rows), "repair_traffic_bound": traffic(bound),
            "failures": shape.failures(), "write_quorum": shape.write_quorum(),
        }),
        output,
    );
    let row =
        |what: &str, show: &dyn Fn(usize) -> String| vec![what.to_owned(), show(rows), show(bound)];
    let figures = table(&[
        vec![String::new(), "this code".to_owned(), "upper bound".to_owned()],
        row("source rows in a stripe", &|rows| rows.to_string()),
        row("usable share of the disks", &|rows| format!("{:.1}%", 100.0 * usable(rows))),
        row("repair traffic for a stored byte", &|rows| format!("{:.2}", traffic(rows))),
    ]);
    let path = |name: &str| escape_path(args.dir.join(name));
    output.say(format_args!(
        "A store with N = {nodes}, k = {read}, d = {helpers}, T = {tolerate}, \
         alpha = {} and beta = {}.\n\
         It survives {} and {} at once. A write needs {} nodes.\n\n{figures}\n\n\
         Start each node:  vpec store node -c {}   (and so on, to {nodes})\n\
         Store a file:     vpec store put FILE NAME -c {}\n\
         Back up {}: without it nothing in the store can be read.",
        shape.alpha(),
        shape.beta(),
        count(tolerate as u64, "lying node"),
        count(shape.failures() as u64, "failed node"),
        shape.write_quorum(),
        path("node-1.toml"),
        path("client.toml"),
        path(SECRET_FILE),
    ));
    if shape.write_quorum() + tolerate > nodes {
        tracing::warn!(
            "with fewer than 3T + 1 nodes, silent liars can hold up writes, though not spoil them"
        );
    }
}
