//! A small S3 server in memory, which a test can give a provider's quirks.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use crate::common::{Process, Site};

pub struct Request {
    pub method: String,
    /// The bucket, and then any key.
    pub path: String,
    pub prefix: Option<String>,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

/// The status line may be followed by headers. None has an `ETag`, which some gateways leave out.
pub struct Answer(pub String, pub Vec<u8>);

impl Answer {
    pub fn refusal(status: &str, code: &str, message: &str) -> Self {
        Self(
            status.to_owned(),
            format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>").into(),
        )
    }
}

/// It gets each request, and the means to carry it out.
type Quirk = dyn Fn(&Request, &dyn Fn() -> Answer) -> Answer + Send + Sync;

pub struct S3 {
    pub site: Site,
    pub endpoint: String,
    pub keys: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    quirk: Arc<Mutex<Arc<Quirk>>>,
}

impl S3 {
    pub fn start() -> Self {
        let site = Site::empty();
        let listener = TcpListener::bind((site.ip, 0)).unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let server = Self {
            site,
            endpoint,
            keys: Arc::default(),
            quirk: Arc::new(Mutex::new(Arc::new(|_, usual| usual()))),
        };
        let (keys, quirk) = (server.keys.clone(), server.quirk.clone());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let (keys, quirk) = (keys.clone(), quirk.lock().unwrap().clone());
                std::thread::spawn(move || {
                    let request = read(&stream)?;
                    let Answer(head, body) =
                        quirk(&request, &|| carry_out(&request, &mut keys.lock().unwrap()));
                    let head = format!(
                        "HTTP/1.1 {head}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
                        body.len()
                    );
                    stream.write_all(&[head.as_bytes(), &body].concat()).ok()
                });
            }
        });
        server
    }

    /// With a store in the buckets `b1` to `b4`.
    pub fn with_store() -> Self {
        let server = Self::start();
        server.init(&server.endpoint).exits(0);
        server
    }

    pub fn set_quirk(
        &self,
        quirk: impl Fn(&Request, &dyn Fn() -> Answer) -> Answer + Send + Sync + 'static,
    ) {
        *self.quirk.lock().unwrap() = Arc::new(quirk);
    }

    /// In `endpoint`, `#` stands for the bucket.
    pub fn init(&self, endpoint: &str) -> Process {
        let flag =
            |it| format!(" --backend s3://#/v?endpoint={endpoint}").replace('#', &format!("b{it}"));
        self.spawn(&format!("init --dir . {}", (1..=4).map(flag).collect::<String>()))
    }

    pub fn run(&self, words: &str) -> Process {
        self.spawn(&format!("{words} -c client.toml"))
    }

    /// The server is also the proxy, through which it stands in for any name.
    fn spawn(&self, words: &str) -> Process {
        let mut command = self.site.command(&format!("store {words}"));
        command.env_clear().env("http_proxy", &self.endpoint);
        Process::spawn(command.env("AWS_ACCESS_KEY_ID", "id").env("AWS_SECRET_ACCESS_KEY", "hush"))
    }
}

fn read(stream: &TcpStream) -> Option<Request> {
    let mut reader = BufReader::new(stream);
    let lines: Vec<String> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    let [method, target, _] = lines.first()?.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let headers = lines.iter().filter_map(|it| it.split_once(": "));
    let headers: BTreeMap<_, _> =
        headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
    let mut body = vec![0; headers.get("content-length").map_or(Some(0), |it| it.parse().ok())?];
    reader.read_exact(&mut body).ok()?;
    let target = target.replace("http://", "").replace(".s3.test", "");
    let (path, query) = target.split_once('?').unwrap_or((&target, ""));
    let prefix =
        query.split('&').find_map(|it| it.strip_prefix("prefix=")).map(|it| it.replace("%2F", "/"));
    Some(Request {
        method: method.to_owned(),
        path: path.trim_matches('/').to_owned(),
        prefix,
        headers,
        body,
    })
}

fn carry_out(request: &Request, keys: &mut BTreeMap<String, Vec<u8>>) -> Answer {
    let (ok, Request { path, body, .. }) =
        (|body: Vec<u8>| Answer("200 OK".to_owned(), body), request);
    match (&*request.method, &request.prefix) {
        ("PUT", _) => drop(keys.insert(path.clone(), body.clone())),
        ("DELETE", _) => drop(keys.remove(path)),
        (_, Some(prefix)) if !path.contains('/') => {
            let listed =
                keys.iter().filter(|(key, _)| key.starts_with(&format!("{path}/{prefix}")));
            let row = |(key, body): (&String, &Vec<u8>)| {
                let (key, size) = (&key[path.len() + 1..], body.len());
                format!(
                    "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
                )
            };
            let rows: String = listed.map(row).collect();
            return ok(format!(
                "<ListBucketResult><IsTruncated>false</IsTruncated>{rows}</ListBucketResult>"
            )
            .into());
        }
        _ => {
            let Some(body) = keys.get(path) else {
                return Answer::refusal("404 Not Found", "NoSuchKey", "");
            };
            let Some((first, last)) =
                request.headers.get("range").and_then(|it| it[6..].split_once('-'))
            else {
                return ok(body.clone());
            };
            let [first, last] =
                [first, last].map(|it| it.parse::<usize>().unwrap().min(body.len() - 1));
            return Answer(
                format!("206 Partial\r\ncontent-range: bytes {first}-{last}/{}", body.len()),
                body[first..=last].to_vec(),
            );
        }
    }
    ok(Vec::new())
}
