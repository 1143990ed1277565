//! Any text as a rules file, and any batch under rules of every kind.

use std::sync::LazyLock;

use spanferry_rules::Rules;
use spanferry_schema::{Batch, Signal};

const KEY: Option<&str> = Some("a key for the fuzzer only");
pub const FILE: &str = r#"
drop = [{ name = "*a" }, { service = "b*", attributes = { k = [1, true, "*c*"] } }]
delete = [{ keys = "d*" }]
hash = [{ keys = "h*" }]
mask = [{ pattern = '[0-9]+' }, { pattern = 'e.', with = "é" }]
truncate = [{ bytes = 9 }]
add = [{ key = "service.name", value = "added", replace = true }]
"#;

static RULES: LazyLock<Rules> = LazyLock::new(|| Rules::parse(FILE, KEY).unwrap());

pub fn fuzz(data: &[u8]) {
    if let Ok(rules) = Rules::parse(&String::from_utf8_lossy(data), KEY) {
        let sample = Batch::parse_json(include_bytes!("../integration-tests/fixtures/request.json")).unwrap();
        check(&rules, sample.batch);
    }
    for &signal in Signal::ALL {
        if let Ok(parsed) = Batch::parse_as(signal, data.to_vec()) {
            check(&RULES, parsed.batch);
        }
    }
}

/// Every item is either dropped or kept, and what is kept is valid without a repair.
fn check(rules: &Rules, batch: Batch) {
    let applied = rules.apply(batch.clone()).unwrap();
    let dropped: u64 = applied.dropped.iter().map(|by_rule| by_rule.items).sum();
    assert_eq!(applied.batch.len() + dropped as usize, batch.len());
    let again = Batch::parse_as(batch.signal(), applied.batch.otlp().clone()).unwrap();
    assert!(again.refused.is_none() && !again.repairs.any());
}
