//! The file from which Jaeger serves strategies.

use std::collections::HashMap;

use serde::Deserialize;

use super::{Operations, Rule, Strategy};
use crate::DecodeError;

/// What Jaeger takes where its file says nothing.
const UNSTATED_PROBABILITY: f64 = 0.001;

/// Each service's strategy. The default keeps every trace.
#[derive(Debug, Clone)]
pub struct Table {
    default: Strategy,
    services: HashMap<String, Strategy>,
}

impl Default for Table {
    fn default() -> Self {
        Self { default: Strategy { rule: Rule::Probability(1.0), operations: None }, services: HashMap::new() }
    }
}

impl Table {
    /// Reads JSON with `default_strategy` and `service_strategies`.
    pub fn parse(json: &str) -> Result<Self, DecodeError> {
        let file: File = serde_json::from_str(json).map_err(|error| invalid(error.to_string()))?;
        let default = match (&file.default_strategy, &file.service_strategies) {
            (Some(entry), _) => entry.strategy(None)?,
            (None, Some(_)) => Strategy { rule: Rule::Probability(UNSTATED_PROBABILITY), operations: None },
            (None, None) => return Err(invalid("it has neither `default_strategy` nor `service_strategies`".into())),
        };
        let service = |entry: &Entry| Ok((entry.name.clone(), entry.strategy(default.operations.as_ref())?));
        let services = file.service_strategies.iter().flatten().map(service).collect::<Result<_, _>>()?;
        Ok(Self { default, services })
    }

    /// The service's own strategy, or the default.
    pub fn get(&self, service: &str) -> &Strategy {
        self.services.get(service).unwrap_or(&self.default)
    }
}

fn invalid(cause: String) -> DecodeError {
    DecodeError::Malformed { format: "sampling strategies", cause }
}

#[derive(Deserialize)]
struct File {
    default_strategy: Option<Entry>,
    service_strategies: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
struct Entry {
    #[serde(default, alias = "service", alias = "operation")]
    name: String,
    r#type: Option<String>,
    param: Option<f64>,
    operation_strategies: Option<Vec<Entry>>,
}

impl Entry {
    fn invalid(&self, cause: &str) -> DecodeError {
        invalid(format!("the strategy for {:?}: {cause}", if self.name.is_empty() { "default" } else { &self.name }))
    }

    fn rule(&self) -> Result<Rule, DecodeError> {
        match (self.r#type.as_deref().map(str::to_ascii_lowercase).as_deref(), self.param) {
            (None, None) => Ok(Rule::Probability(UNSTATED_PROBABILITY)),
            (Some("probabilistic"), Some(share @ 0.0..=1.0)) => Ok(Rule::Probability(share)),
            (Some("probabilistic"), _) => Err(self.invalid("its `param` must be from 0 to 1")),
            (Some("ratelimiting"), Some(rate @ (0.0 | 1.0..))) => Ok(Rule::PerSecond(rate as u32)),
            (Some("ratelimiting"), _) => Err(self.invalid("its `param` must be a whole number of traces per second")),
            _ => Err(self.invalid("its `type` must be probabilistic or ratelimiting")),
        }
    }

    /// As in Jaeger, a service inherits the operations of `default` that it does not list itself.
    fn strategy(&self, default: Option<&Operations>) -> Result<Strategy, DecodeError> {
        let share = |operation: &Self| match operation.rule()? {
            Rule::Probability(share) => Ok((operation.name.clone(), share)),
            Rule::PerSecond(_) => Err(operation.invalid("an operation's `type` can only be probabilistic")),
        };
        let own = self.operation_strategies.iter().flatten().map(share).collect::<Result<Vec<_>, _>>()?;
        let rule = self.rule()?;
        let probability = match (rule, default) {
            (Rule::Probability(share), _) => share,
            (Rule::PerSecond(_), Some(default)) if own.is_empty() => default.probability,
            (Rule::PerSecond(_), _) => UNSTATED_PROBABILITY,
        };
        let inherited = default.iter().flat_map(|default| &default.listed);
        let inherited = inherited.filter(|(name, _)| own.iter().all(|(listed, _)| listed != name));
        let listed: Vec<_> = own.iter().chain(inherited).cloned().collect();
        Ok(Strategy {
            rule,
            operations: (!listed.is_empty()).then_some(Operations { probability, least_per_second: 0.0, listed }),
        })
    }
}
