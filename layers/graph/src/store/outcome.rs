//! The outcome of a computation, as it is stored.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::data::{Checksum, Content, FullContent, first_release};
use crate::limits::{LOG_HEAD, LOG_TAIL, MAX_MESSAGE};
use crate::status::{Fault, Reason};

/// Bytes in a stored outcome. JSON writes a control character as six.
pub(super) const MAX_OUTCOME: usize = 6 * (LOG_HEAD + LOG_TAIL + MAX_MESSAGE) + 1024;

pub(crate) enum StoredOutcome {
    Made {
        content: FullContent,
        log: Option<Arc<str>>,
        /// Whether it is a script's, and is known to say which of its files are executable.
        has_modes: bool,
    },
    Failed(Arc<Fault>),
}

/// The JSON form of an outcome. Fields that a later release adds are ignored.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Fields<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failure: Option<(Reason, Cow<'a, str>)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    log: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    executable: Option<bool>,
    /// Marks the refusal of a result as that of a release after 0.1.0.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    rechecked: bool,
}

impl StoredOutcome {
    /// Two lines: a checksum of the second, keyed with `key`, and a JSON object.
    pub(crate) fn encode(&self, key: &Checksum) -> Vec<u8> {
        let fields = match self {
            Self::Made { content, log, has_modes } => Fields {
                executable: Some(content.is_executable).filter(|&it| it || *has_modes),
                result: Some(Content::from(*content).to_string()),
                failure: None,
                rechecked: false,
                log: log.as_deref().map(Cow::from),
            },
            Self::Failed(fault) => Fields {
                executable: None,
                rechecked: first_release::may_be_wrong_refusal(&fault.message),
                result: None,
                failure: Some((fault.reason, fault.message.as_str().into())),
                log: fault.log.as_deref().map(Cow::from),
            },
        };
        let body = serde_json::to_string(&fields).expect("there are no maps") + "\n";
        format!("{}\n{body}", key.keyed(body.as_bytes())).into_bytes()
    }

    /// Returns `None` if the bytes are damaged, or were stored under another key.
    pub(crate) fn decode(key: &Checksum, bytes: &[u8]) -> Option<Self> {
        let (seal, body) = str::from_utf8(bytes).ok()?.split_once('\n')?;
        (seal.parse() == Ok(key.keyed(body.as_bytes()))).then_some(())?;
        let Fields { result, failure, log, executable, rechecked } =
            serde_json::from_str(body).ok()?;
        let log = log.map(Arc::from);
        match (result, failure) {
            (Some(content), _) => {
                let content = FullContent::from(content.parse::<Content>().ok()?);
                Some(Self::Made {
                    content: content.executable(executable == Some(true)),
                    log,
                    has_modes: executable.is_some(),
                })
            }
            (_, Some((_, text))) if !rechecked && first_release::may_be_wrong_refusal(&text) => {
                Some(Self::Failed(Fault::with_log(Reason::Interrupted, text, log)))
            }
            (_, failure) => {
                failure.map(|(reason, text)| Self::Failed(Fault::with_log(reason, text, log)))
            }
        }
    }
}
