//! Predicts the partition that librdkafka will pick for a key. A wrong prediction only delays a record.

/// A key's hash, whose remainder by the number of partitions is its partition.
pub type Hash = fn(&[u8]) -> u32;

/// The hash of librdkafka's partitioner of this name, or `None` for one that does not go by the key.
pub fn by_name(partitioner: &str) -> Option<Hash> {
    match partitioner.trim_end_matches("_random") {
        "fnv1a" => Some(fnv1a),
        "murmur2" => Some(murmur2),
        "consistent" => Some(crc32fast::hash),
        _ => None,
    }
}

fn fnv1a(key: &[u8]) -> u32 {
    let hash = key.iter().fold(0x811c_9dc5_u32, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    hash.cast_signed().unsigned_abs()
}

/// With the seed that Kafka's Java client uses.
fn murmur2(key: &[u8]) -> u32 {
    const FACTOR: u32 = 0x5bd1_e995;
    let (words, tail) = key.as_chunks();
    let mut hash = 0x9747_b28c ^ key.len() as u32;
    for word in words {
        let word = u32::from_le_bytes(*word).wrapping_mul(FACTOR);
        hash = hash.wrapping_mul(FACTOR) ^ (word ^ word >> 24).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        let rest = tail.iter().rev().fold(0, |rest, &byte| rest << 8 | u32::from(byte));
        hash = (hash ^ rest).wrapping_mul(FACTOR);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(FACTOR);
    (hash ^ hash >> 15) & 0x7fff_ffff
}

#[cfg(test)]
mod tests {
    use rdkafka::mocking::MockCluster;
    use rdkafka::producer::{FutureProducer, FutureRecord};

    #[test]
    fn each_prediction_is_what_librdkafka_does() {
        let cluster = MockCluster::new(1).unwrap();
        cluster.create_topic("spans", 13, 1).unwrap();
        let mut rng = fastrand::Rng::with_seed(3);
        for name in ["fnv1a_random", "murmur2_random", "consistent_random", "murmur2"] {
            let mut config = rdkafka::ClientConfig::new();
            config.set("bootstrap.servers", cluster.bootstrap_servers()).set("partitioner", name);
            let producer: FutureProducer = config.create().unwrap();
            let keys = Vec::from_iter((1..200).map(|size| Vec::from_iter((0..size % 33 + 1).map(|_| rng.u8(..)))));
            let send = |key| producer.send_result(FutureRecord::<_, ()>::to("spans").key(key)).unwrap();
            for (key, delivery) in keys.iter().zip(Vec::from_iter(keys.iter().map(send))) {
                let partition = futures_executor::block_on(delivery).unwrap().unwrap().partition;
                assert_eq!(super::by_name(name).unwrap()(key) % 13, partition as u32, "{name}");
            }
        }
    }
}
