//! Span formats other than OTLP protobuf, converted to and from it.

mod decode;
mod detect;
mod encode;
mod flat;
mod jaeger;
mod json_keys;
pub(crate) mod node;
mod origin;
mod promote_tags;
mod request;
mod text_tags;
mod zipkin;

pub use self::decode::{agent_datagram, jaeger_post_spans};
pub use self::detect::{detect, detect_as, detect_signal};
use self::origin::Origin;
pub use crate::encoding::Encoding;
