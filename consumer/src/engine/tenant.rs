//! Tenants as the ledger and commit metadata name them.

use spanferry_schema::{ForwardError, Forwarded};

/// A hash of a tenant's forwarded headers. Two tenants with the same one only wait for each other.
pub type TenantKey = u64;

/// That of records without forwarded headers, or with invalid ones.
pub const UNNAMED: TenantKey = 0;

pub fn key(tenant: &Forwarded) -> TenantKey {
    hash(tenant.iter().flat_map(|(name, value)| [name, value]))
}

/// The same for what a record's headers have given.
pub fn key_of_record(forwarded: &Result<Forwarded, ForwardError>) -> TenantKey {
    forwarded.as_ref().map_or(UNNAMED, key)
}

/// 64-bit FNV-1a of the texts, each with a line feed after it, or 0 for none. It is stored, so it must not change.
pub fn hash<'a>(texts: impl Iterator<Item = &'a str>) -> u64 {
    let mut bytes = texts.flat_map(|text| text.bytes().chain([b'\n'])).peekable();
    let start = if bytes.peek().is_some() { 0xcbf2_9ce4_8422_2325 } else { UNNAMED };
    bytes.fold(start, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_stay_as_they_are_stored() {
        assert_eq!(key(&Forwarded::default()), UNNAMED);
        assert_eq!(key(&Forwarded::new([("X-Scope-OrgID", &b"acme"[..])]).unwrap()), 0xb3a5_6473_65ae_59ca);
    }
}
