//! Prometheus's rules for the order of samples, with out-of-order ingestion off.

use std::collections::HashMap;

use opentelemetry_proto::tonic::metrics::v1::ResourceMetrics;
use prost::Message;

use crate::MetricsRequest;
use crate::items::{self, Export, Item};

const NANOS_PER_MILLI: u64 = 1_000_000;

/// The time in milliseconds and the content of each series' newest sample.
#[derive(Default)]
pub struct NewestSamples(HashMap<u128, (u64, u64)>);

impl NewestSamples {
    /// Takes the whole request, or none of it and gives the text of Prometheus's 400.
    /// Disorder within one request draws no error, as in Prometheus. An audit finds it.
    pub fn admit(&mut self, body: &[u8]) -> Result<(), String> {
        let request = MetricsRequest::decode(body).map_err(|error| format!("proto: {error}"))?;
        let mut taken = HashMap::new();
        for Item { key: (series, nanos), content } in request.resource_metrics.into_iter().flat_map(samples) {
            let time = nanos / NANOS_PER_MILLI;
            match self.0.get(&series) {
                Some((newest, _)) if time < *newest => return Err("out of order sample".into()),
                Some((newest, value)) if time == *newest && content != *value => {
                    return Err(format!("duplicate sample for timestamp {time}; overrides not allowed"));
                }
                _ => {}
            }
            if taken.get(&series).is_none_or(|(newest, _)| time > *newest) {
                taken.insert(series, (time, content));
            }
        }
        self.0.extend(taken);
        Ok(())
    }
}

/// The points, and for a service the samples of `target_info`, which make order a matter of the whole resource.
fn samples(part: ResourceMetrics) -> Vec<Item> {
    let resource = part.resource.clone().unwrap_or_default();
    let mut samples = MetricsRequest { resource_metrics: vec![part] }.into_items();
    let is_service = resource.attributes.iter().any(|attribute| attribute.key == "service.name");
    if is_service && resource.attributes.len() > 1 {
        let series = items::hash(resource.encode_to_vec()).into();
        let times = samples.iter().map(|sample| sample.key.1);
        let ends = [times.clone().min(), times.max()];
        samples.extend(ends.into_iter().flatten().map(|time| Item { key: (series, time), content: 1 }));
    }
    samples
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generator::MetricsGenerator;

    #[test]
    fn an_old_sample_rolls_back_its_whole_request() {
        let mut generator = MetricsGenerator::new(1);
        let [first, second, third, fourth] = [(); 4].map(|()| generator.request().encode_to_vec());
        let mut newest = NewestSamples::default();
        assert_eq!(newest.admit(&[&first[..], &second].concat()), Ok(()));
        assert_eq!(newest.admit(&second), Ok(()), "the newest samples may be repeated");
        assert_eq!(newest.admit(&[&fourth[..], &first].concat()), Err("out of order sample".into()));
        assert_eq!(newest.admit(&third), Ok(()), "the fourth was rolled back");
    }
}
