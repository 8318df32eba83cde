//! Where a back end is: `file:///FOLDER`, or `s3://BUCKET/PREFIX?endpoint=URL&region=REGION&style=host`.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use object_store::path::Path;
use reqwest::Url;

use crate::config::flaws;

const EXPECTED: &str = "expected file:///FOLDER or s3://BUCKET/PREFIX?endpoint=URL";
/// A folder whose links cannot be followed within this time may be on a mount that hangs.
const LOOKING: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub(crate) struct Location {
    url: Url,
    pub(super) kind: Kind,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Folder(PathBuf),
    Bucket(Bucket),
}

#[derive(Clone, Debug)]
pub(super) struct Bucket {
    pub name: String,
    pub prefix: Path,
    /// Without an endpoint, the bucket is at Amazon.
    pub endpoint: Option<String>,
    pub region: String,
    /// Requests name the bucket in the host, and not in the path. `endpoint` then includes the bucket's name.
    pub is_in_host: bool,
}

#[derive(Clone)]
pub(crate) struct Credentials {
    pub(super) access_key_id: String,
    pub(super) secret_access_key: String,
    pub(super) session_token: Option<String>,
}

impl Credentials {
    /// Credentials go into HTTP headers, so only plain ASCII will do.
    pub fn new(id: &str, secret: &str, token: Option<&str>) -> Option<Self> {
        let plain = |text: &str| {
            let is_plain = |it: &&str| !it.is_empty() && it.bytes().all(|c| c.is_ascii_graphic());
            Some(text.trim()).filter(is_plain).map(str::to_owned)
        };
        let session_token = token.map_or(Some(None), |token| plain(token).map(Some))?;
        Some(Self { access_key_id: plain(id)?, secret_access_key: plain(secret)?, session_token })
    }

    pub fn from_environment() -> Option<Self> {
        let var = |name| std::env::var(name).ok().filter(|it| !it.is_empty());
        let token = var("AWS_SESSION_TOKEN");
        Self::new(&var("AWS_ACCESS_KEY_ID")?, &var("AWS_SECRET_ACCESS_KEY")?, token.as_deref())
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadLocation {
    #[error("{EXPECTED}")]
    Kind,
    #[error("credentials belong in client.toml, and not in a URL")]
    Credentials,
    #[error("in a name, write # as %23 and ? as %3F")]
    Unescaped,
    #[error("a folder's path is absolute, as in file:///mnt/a")]
    Relative,
    #[error("s3:// is followed by a bucket; give the server as ?endpoint=URL")]
    NoBucket,
    #[error("with style=host, the endpoint needs a name, and not an address")]
    HostStyle,
    #[error("an endpoint is https://HOST[:PORT], or the same with http")]
    Endpoint,
    #[error("\"{0}\" is neither an endpoint, a region nor style=host")]
    Setting(String),
    #[error(transparent)]
    Prefix(#[from] object_store::path::Error),
}

impl FromStr for Location {
    type Err = BadLocation;

    fn from_str(text: &str) -> Result<Self, BadLocation> {
        let url = Url::parse(text.trim()).map_err(|_| BadLocation::Kind)?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(BadLocation::Credentials);
        }
        if url.fragment().is_some() || url.scheme() == "file" && url.query().is_some() {
            return Err(BadLocation::Unescaped);
        }
        let kind = match url.scheme() {
            "file" if text.trim().starts_with("file:/") => {
                Kind::Folder(url.to_file_path().map_err(|()| BadLocation::Relative)?)
            }
            "s3" => Kind::Bucket(Bucket::at(&url)?),
            _ => return Err(BadLocation::Kind),
        };
        Ok(Self { url, kind })
    }
}

impl Bucket {
    fn at(url: &Url) -> Result<Self, BadLocation> {
        let is_plain =
            |it: &str| it.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c));
        let name = url.host_str().filter(|name| is_plain(name) && url.port().is_none());
        let mut bucket = Self {
            name: name.ok_or(BadLocation::NoBucket)?.into(),
            prefix: Path::from_url_path(url.path())?,
            endpoint: None,
            region: "us-east-1".to_owned(),
            is_in_host: false,
        };
        for (key, value) in url.query_pairs() {
            match &*key {
                "endpoint" => bucket.endpoint = Some(endpoint(&value)?),
                "region" if is_plain(&value) && !value.is_empty() => bucket.region = value.into(),
                "style" if value == "host" || value == "path" => {
                    bucket.is_in_host = value == "host"
                }
                _ => {
                    return Err(BadLocation::Setting(format!("{key}={value}")));
                }
            }
        }
        if let Some(endpoint) = bucket.endpoint.as_mut().filter(|_| bucket.is_in_host) {
            *endpoint = endpoint.replacen("://", &format!("://{}.", bucket.name), 1);
            Url::parse(endpoint).map_err(|_| BadLocation::HostStyle)?;
        }
        Ok(bucket)
    }
}

fn endpoint(text: &str) -> Result<String, BadLocation> {
    let is_sound = |url: &Url| {
        let has_extras = !url.username().is_empty() || url.query().is_some();
        matches!(url.scheme(), "http" | "https") && url.has_host() && !has_extras
    };
    let url = Url::parse(text).ok().filter(is_sound);
    let url = url.ok_or(BadLocation::Endpoint)?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

impl Location {
    pub fn folder(&self) -> Option<&std::path::Path> {
        if let Kind::Folder(folder) = &self.kind { Some(folder) } else { None }
    }

    /// The numbers of the first two locations that are one place, because one lies within the other.
    pub fn first_overlap<'a>(locations: impl Iterator<Item = &'a Self>) -> Option<(usize, usize)> {
        let (mut kinds, (sender, found)): (Vec<Kind>, _) =
            (locations.map(|it| it.kind.clone()).collect(), mpsc::channel());
        for (index, kind) in kinds.iter().enumerate() {
            if let (Kind::Folder(folder), sender) = (kind.clone(), sender.clone()) {
                std::thread::spawn(move || {
                    folder.canonicalize().map(|real| sender.send((index, real)))
                });
            }
        }
        drop(sender);
        let deadline = Instant::now() + LOOKING;
        while let Ok((index, real)) =
            found.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            kinds[index] = Kind::Folder(real);
        }
        flaws::first_clash(&kinds, Kind::overlaps)
    }
}

impl Bucket {
    /// The endpoint as it was given, without the bucket's name in it.
    fn server(&self) -> Option<String> {
        let own_host = format!("://{}.", self.name);
        Some(self.endpoint.as_ref()?.replacen(&own_host, "://", self.is_in_host.into()))
    }
}

impl Kind {
    fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Kind::Folder(a), Kind::Folder(b)) => a.starts_with(b) || b.starts_with(a),
            (Kind::Bucket(a), Kind::Bucket(b)) => {
                (a.server(), &a.name) == (b.server(), &b.name)
                    && (a.prefix.prefix_matches(&b.prefix) || b.prefix.prefix_matches(&a.prefix))
            }
            _ => false,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_strictly() {
        let at = |text: &str| text.parse::<Location>();
        assert_eq!(at("file:///mnt/my%20disk").unwrap().folder(), Some("/mnt/my disk".as_ref()));
        let Kind::Bucket(it) = at("s3://b/x/y/?endpoint=http://h:9/&region=r").unwrap().kind else {
            panic!()
        };
        assert_eq!((&*it.name, it.prefix.as_ref(), &*it.region), ("b", "x/y", "r"));
        assert_eq!(it.endpoint.unwrap(), "http://h:9");
        let Kind::Bucket(it) = at("s3://b?style=host&endpoint=https://h.net:9").unwrap().kind
        else {
            panic!()
        };
        assert_eq!(it.endpoint.unwrap(), "https://b.h.net:9");
        for bad in [
            "/mnt/a",
            "file://mnt/a",
            "file:a",
            "file:///a#b",
            "gs://b",
            "s3://",
            "s3://h:9000/b",
            "s3://k:s@b",
            "s3://b?endpoint=h:9",
            "s3://b?endpiont=http://h",
            "s3://b?style=virtual",
            "s3://b?endpoint=http://127.0.0.1&style=host",
        ] {
            assert!(at(bad).is_err(), "{bad}");
        }
        let overlap =
            |a, b| Location::first_overlap([a, b].map(|it| at(it).unwrap()).iter()).is_some();
        assert!(overlap("s3://b", "s3://b/x") && overlap("file:///a/b", "file:///a/"));
        assert!(
            !overlap("s3://b/x", "s3://b/xy") && !overlap("s3://b", "s3://b?endpoint=http://h")
        );
    }
}
