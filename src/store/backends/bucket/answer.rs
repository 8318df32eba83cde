//! What a server's answers mean.

use axum::http::response::Parts;
use axum::http::{StatusCode, header};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::store::error::Fault;
use crate::store::error::printable;

/// The keys in a page, unless the client asks for fewer.
const FULL_PAGE: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct Refusal {
    pub code: String,
    message: String,
}

impl Refusal {
    pub fn parse(body: &[u8]) -> Self {
        quick_xml::de::from_reader(body).unwrap_or_default()
    }

    pub fn into_fault(self, head: &Parts) -> Fault {
        let (status, Self { code, message }) = (head.status, &self);
        let told = |name: &str| head.headers.get(name).and_then(|it| it.to_str().ok());
        let words = [format!("it answered {status} {code}").trim_end(), message].join(": ");
        let why = printable(words.trim_end_matches([':', ' ', '.']));
        let is_full = code.ends_with("QuotaExceeded") || message.contains("storage cap exceeded");
        let advice = match code.as_str() {
            _ if is_full || status == StatusCode::INSUFFICIENT_STORAGE => return Fault::Full(why),
            "RequestTimeout" | "OperationAborted" | "BadDigest" | "ClientDisconnect" => {
                return Fault::Busy(why);
            }
            // B2 refuses reads in this way. Its shares are sound, so it counts as down.
            _ if message.contains("cap exceeded") => {
                return Fault::Unreachable(format!(
                    "{why}; raise that cap, or wait until it is renewed"
                ));
            }
            "RequestTimeTooSkewed" => match told(header::DATE.as_str()) {
                Some(time) => &format!(
                    "set this machine's clock, since the server's says {}",
                    printable(time)
                ),
                None => "set this machine's clock",
            },
            "VirtualHostDomainRequired"
            | "SecondLevelDomainForbidden"
            | "PathStyleDomainForbidden" => "add style=host to its URL",
            "InvalidObjectState" => {
                "restore its keys from the archive, and remove the lifecycle rule that put them there"
            }
            "AccessDenied" => {
                "check its credentials, which must allow putting, getting, listing and deleting"
            }
            "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken" => {
                "check its credentials"
            }
            "NoSuchBucket" => "make the bucket, or check its name",
            _ if status.is_redirection()
                || code == "AuthorizationHeaderMalformed"
                || code == "InvalidRegionName" =>
            {
                match told("x-amz-bucket-region") {
                    Some(region) => &format!("give region={} in its URL", printable(region)),
                    None => "check the endpoint and the region in its URL",
                }
            }
            _ => match status.as_u16() {
                401 | 403 if message.is_empty() => "check its credentials",
                404 => "check that its endpoint does not include the bucket's name",
                408 | 429 | 500 | 502.. => return Fault::Busy(why),
                _ => return Fault::Declined(why),
            },
        };
        Fault::Declined(format!("{why}; {advice}"))
    }
}

/// The name of the variant is that of the document's root.
#[derive(Deserialize)]
enum Listing {
    #[serde(
        rename = "ListBucketResult",
        alias = "ListObjectsV2Output",
        alias = "ListBucketV2Result"
    )]
    #[serde(rename_all = "PascalCase")]
    Page {
        is_truncated: Option<bool>,
        #[serde(default)]
        next_continuation_token: String,
        #[serde(default)]
        contents: Vec<IgnoredAny>,
    },
}

/// Checks what `object_store` does not. That library takes any document for a listing, and any page without a
/// token for the last page.
pub(super) fn check_listing(body: &[u8]) -> Result<(), Fault> {
    let Ok(Listing::Page { is_truncated, next_continuation_token, contents }) =
        quick_xml::de::from_reader(body)
    else {
        return Err(Fault::Declined(
            "its answer to a listing is no listing; check its endpoint".to_owned(),
        ));
    };
    if is_truncated.unwrap_or(contents.len() >= FULL_PAGE) && next_continuation_token.is_empty() {
        let why = "it cut a listing short and gave no way to go on; vpec needs S3's ListObjectsV2";
        return Err(Fault::Declined(why.to_owned()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_page_that_is_the_last_or_leads_on_is_a_listing() {
        let row = "<Contents><Key>k</Key></Contents>";
        let page = |inner: &str| {
            format!(
                "<?xml version=\"1.0\"?><ListBucketResult xmlns=\"x\">{inner}</ListBucketResult>"
            )
        };
        let (cut, token) =
            ("<IsTruncated>true</IsTruncated>", "<NextContinuationToken>t</NextContinuationToken>");
        for (body, is_whole) in [
            (page(""), true),
            (page(&format!("<IsTruncated>false</IsTruncated>{}", row.repeat(FULL_PAGE))), true),
            (page(&format!("{cut}{row}{token}")), true),
            (page(&format!("{cut}<NextMarker>k</NextMarker>{row}")), false),
            (page(&format!("{cut}<NextContinuationToken/>")), false),
            (page(&row.repeat(FULL_PAGE)), false),
            (page(row).replace("</ListBucketResult>", ""), false),
            ("<Error><Code>InternalError</Code></Error>".to_owned(), false),
            ("<html><body>Please log in</body></html>".to_owned(), false),
            ("<ListAllMyBucketsResult/>".to_owned(), false),
            (String::new(), false),
        ] {
            assert_eq!(check_listing(body.as_bytes()).is_ok(), is_whole, "{body:.200}");
        }
    }
}
