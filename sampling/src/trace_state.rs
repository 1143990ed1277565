//! The W3C `tracestate` list, and OpenTelemetry's entry in it. A list with any fault counts as having no entries.

pub const OTEL_KEY: &str = "ot";
pub const MAX_ENTRIES: usize = 32;
pub const MAX_VALUE_BYTES: usize = 256;
/// Of a threshold and of randomness.
pub const HEX_DIGITS: usize = 14;

/// Each key with its value, whether they are valid or not.
pub fn entries(state: &str) -> impl Iterator<Item = (&str, &str)> {
    let members = state.split(',').map(|member| member.trim_matches([' ', '\t']));
    members.filter(|member| !member.is_empty()).map(|member| member.split_once('=').unwrap_or((member, "")))
}

pub fn get<'a>(state: &'a str, key: &str) -> Option<&'a str> {
    find(state, key).filter(|_| is_valid(state))
}

fn find<'a>(state: &'a str, key: &str) -> Option<&'a str> {
    entries(state).find(|entry| entry.0 == key).map(|entry| entry.1)
}

fn is_valid(state: &str) -> bool {
    let mut keys = [""; MAX_ENTRIES];
    for (index, (key, value)) in entries(state).enumerate() {
        if index == MAX_ENTRIES || !is_key(key) || !is_value(value) || keys[..index].contains(&key) {
            return false;
        }
        keys[index] = key;
    }
    true
}

fn is_key(key: &str) -> bool {
    let is_word = |word: &str, longest: usize| {
        word.len() <= longest && word.bytes().all(|byte| is_lower_or_digit(byte) || b"_-*/".contains(&byte))
    };
    match key.split_once('@') {
        None => starts_with_letter(key) && is_word(key, 256),
        Some((tenant, system)) => {
            let starts_well = tenant.bytes().next().is_some_and(is_lower_or_digit) && starts_with_letter(system);
            starts_well && is_word(tenant, 241) && is_word(system, 14)
        }
    }
}

fn is_value(value: &str) -> bool {
    (1..=MAX_VALUE_BYTES).contains(&value.len())
        && value.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'=')
}

fn is_lower_or_digit(byte: u8) -> bool {
    byte.is_ascii_lowercase() || byte.is_ascii_digit()
}

fn starts_with_letter(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_lowercase())
}

/// What the entry `ot` holds.
#[derive(Default)]
pub struct OtelEntry<'a> {
    pub randomness: Option<u64>,
    pub threshold: Option<u64>,
    text: &'a str,
}

impl<'a> OtelEntry<'a> {
    /// It is empty if the list has none, and `None` if the list or the entry is invalid.
    pub fn of(state: &'a str) -> Option<Self> {
        if !is_valid(state) {
            return None;
        }
        let Some(text) = find(state, OTEL_KEY) else { return Some(Self::default()) };
        let mut entry = Self { text, ..Self::default() };
        for pair in text.split(';') {
            match pair.split_once(':')? {
                ("rv", digits) => entry.randomness = Some(hex(digits).filter(|_| digits.len() == HEX_DIGITS)?),
                ("th", digits) => entry.threshold = Some(hex(digits)?),
                (key, value) => is_sub_entry(key, value).then_some(())?,
            }
        }
        Some(entry)
    }

    /// Each `key:value` in it.
    pub fn pairs(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.text.split_terminator(';')
    }
}

fn is_sub_entry(key: &str, value: &str) -> bool {
    let is_key = starts_with_letter(key) && key.bytes().all(is_lower_or_digit);
    is_key && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

/// Digits that are left out at the end are zeros.
fn hex(digits: &str) -> Option<u64> {
    let missing = HEX_DIGITS.checked_sub(digits.len())?;
    digits.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(())?;
    Some(u64::from_str_radix(digits, 16).ok()? << (4 * missing))
}
