//! How a service should sample, as Jaeger's sampling endpoints say it.

mod file;

pub use self::file::Table;
use crate::DecodeError;
use crate::descriptor::{Kind, Message, many, one};
use crate::formats::node::{Node, Read, json, protobuf};

/// The path of Jaeger's gRPC method.
pub const GRPC_PATH: &str = "/jaeger.api_v2.SamplingManager/GetSamplingStrategy";
const TYPES: [&str; 2] = ["PROBABILISTIC", "RATE_LIMITING"];

static REQUEST: Message = Message(&[one("serviceName", Kind::String)]);
static RESPONSE: Message = Message(&[
    one("strategyType", Kind::Enum(&TYPES)),
    one("probabilisticSampling", Kind::Message(&PROBABILISTIC)),
    one("rateLimitingSampling", Kind::Message(&Message(&[one("maxTracesPerSecond", Kind::Int32)]))),
    one("operationSampling", Kind::Message(&OPERATIONS)),
]);
static PROBABILISTIC: Message = Message(&[one("samplingRate", Kind::Double)]);
static OPERATIONS: Message = Message(&[
    one("defaultSamplingProbability", Kind::Double),
    one("defaultLowerBoundTracesPerSecond", Kind::Double),
    many("perOperationStrategies", Kind::Message(&OPERATION)),
]);
static OPERATION: Message =
    Message(&[one("operation", Kind::String), one("probabilisticSampling", Kind::Message(&PROBABILISTIC))]);

/// One service's strategy.
#[derive(Debug, Clone, PartialEq)]
pub struct Strategy {
    /// What holds unless there are `operations`.
    pub rule: Rule,
    /// Probabilities by the name of a trace's first span.
    pub operations: Option<Operations>,
}

/// How many traces are kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rule {
    /// This share of them, from 0 to 1.
    Probability(f64),
    /// Up to this many a second.
    PerSecond(u32),
}

/// A probability for each operation.
#[derive(Debug, Clone, PartialEq)]
pub struct Operations {
    /// For those that are not listed.
    pub probability: f64,
    /// How many traces of each are kept every second, whatever its probability.
    pub least_per_second: f64,
    /// Names with their probabilities.
    pub listed: Vec<(String, f64)>,
}

impl Strategy {
    /// The answer to `GET /sampling`. Go's client takes the type only by its name.
    pub fn to_json(&self) -> Vec<u8> {
        json::write(&self.to_node(|number| TYPES[number].into()))
    }

    /// The answer to `GET /`, for the oldest clients, which take the type only as a number.
    pub fn to_legacy_json(&self) -> Vec<u8> {
        json::write(&self.to_node(|number| Node::Int(number as i64)))
    }

    /// The answer of the gRPC method.
    pub fn to_protobuf(&self) -> Vec<u8> {
        protobuf::write(&RESPONSE, &self.to_node(|number| TYPES[number].into()))
    }

    fn to_node(&self, spell_type: fn(usize) -> Node<'static>) -> Node<'_> {
        let share = |rate| ("probabilisticSampling", Node::object([("samplingRate", Node::Float(rate))]));
        let (number, rule) = match self.rule {
            Rule::Probability(rate) => (0, share(rate)),
            Rule::PerSecond(most) => {
                let most = Node::Int(most.min(i32::MAX as u32).into());
                (1, ("rateLimitingSampling", Node::object([("maxTracesPerSecond", most)])))
            }
        };
        let operations = self.operations.as_ref().map(|operations| {
            let listed = operations
                .listed
                .iter()
                .map(|(name, rate)| Node::object([("operation", name.as_str().into()), share(*rate)]));
            Node::object([
                ("defaultSamplingProbability", Node::Float(operations.probability)),
                ("defaultLowerBoundTracesPerSecond", Node::Float(operations.least_per_second)),
                ("perOperationStrategies", listed.collect()),
            ])
        });
        Node::object([("strategyType", spell_type(number)), rule, ("operationSampling", operations.into())])
    }

    /// Reads an answer to `GET /sampling` from any version of Jaeger.
    pub fn from_json(answer: &[u8]) -> Result<Self, DecodeError> {
        Self::from_node(&json::read(&crate::text::decode(answer)?)?)
            .map_err(|cause| DecodeError::Malformed { format: "sampling strategy", cause })
    }

    /// Goes by which parts are there, since the type is spelt differently from version to version.
    fn from_node(node: &Node<'_>) -> Read<Self> {
        let probability = |node: &Node<'_>, name: &str| {
            let rate = node.float(name)?;
            if (0.0..=1.0).contains(&rate) { Ok(rate) } else { Err(format!("`{name}` is not between 0 and 1")) }
        };
        let share = |node: &Node<'_>| probability(node.get("probabilisticSampling"), "samplingRate");
        let operations = |node: &Node<'_>| {
            let listed =
                node.list("perOperationStrategies")?.iter().map(|one| Ok((one.text("operation"), share(one)?)));
            Read::Ok(Operations {
                probability: probability(node, "defaultSamplingProbability")?,
                least_per_second: node.float("defaultLowerBoundTracesPerSecond")?.max(0.0),
                listed: listed.collect::<Read<_>>()?,
            })
        };
        let operations =
            node.has("operationSampling").then(|| operations(node.get("operationSampling"))).transpose()?;
        let rule = match &operations {
            _ if node.has("probabilisticSampling") => Rule::Probability(share(node)?),
            _ if node.has("rateLimitingSampling") => {
                Rule::PerSecond(node.get("rateLimitingSampling").float("maxTracesPerSecond")? as u32)
            }
            Some(operations) => Rule::Probability(operations.probability),
            None => return Err("it names no way of sampling".into()),
        };
        Ok(Self { rule, operations })
    }
}

/// The service that a request to the gRPC method is about.
pub fn requested_service(request: &[u8]) -> Result<String, DecodeError> {
    Ok(protobuf::read(&REQUEST, request)?.text("serviceName"))
}
