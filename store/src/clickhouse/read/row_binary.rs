//! Reads an answer in ClickHouse's RowBinary format.

use crate::Error;
use crate::otlp::common::v1::any_value::Value;
use crate::otlp::common::v1::{AnyValue, KeyValue};

pub struct Reader<'a>(&'a [u8]);

fn cut_short() -> Error {
    Error::Database("ClickHouse's answer ends within a row; check that the tables have the Collector's columns".into())
}

/// Has `row` read the whole answer.
pub fn rows<T>(answer: &[u8], mut row: impl FnMut(&mut Reader<'_>) -> Result<T, Error>) -> Result<Vec<T>, Error> {
    let mut reader = Reader(answer);
    let mut rows = Vec::new();
    while !reader.0.is_empty() {
        rows.push(row(&mut reader)?);
    }
    Ok(rows)
}

pub fn text_value(text: String) -> Option<AnyValue> {
    Some(AnyValue { value: Some(Value::StringValue(text)) })
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..length).ok_or_else(cut_short)
    }

    /// An `Int64`, or the bits of a `UInt64`.
    pub fn int(&mut self) -> Result<i64, Error> {
        Ok(i64::from_le_bytes(self.take(8)?.try_into().map_err(|_| cut_short())?))
    }

    /// No more than the bytes that are left, since every element takes at least one.
    fn length(&mut self) -> Result<usize, Error> {
        let length = prost::encoding::decode_varint(&mut self.0).map_err(|_| cut_short())?;
        usize::try_from(length).ok().filter(|&length| length <= self.0.len()).ok_or_else(cut_short)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        let length = self.length()?;
        self.take(length)
    }

    /// Another writer may have stored any bytes.
    pub fn text(&mut self) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(self.bytes()?).into_owned())
    }

    /// One that is not hex counts as missing.
    pub fn id(&mut self) -> Result<Vec<u8>, Error> {
        Ok(hex::decode(self.bytes()?).unwrap_or_default())
    }

    pub fn array<T>(&mut self, mut element: impl FnMut(&mut Self) -> Result<T, Error>) -> Result<Vec<T>, Error> {
        (0..self.length()?).map(|_| element(self)).collect()
    }

    pub fn attributes(&mut self) -> Result<Vec<KeyValue>, Error> {
        self.array(|pair| Ok(KeyValue { key: pair.text()?, value: text_value(pair.text()?), ..KeyValue::default() }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_row_is_read_whole_or_is_an_error(pairs in prop::collection::vec((".{0,200}", ".{0,3}"), 0..4), cut: usize) {
            let mut row = vec![pairs.len() as u8];
            for text in pairs.iter().flat_map(|(key, value)| [key, value]) {
                prost::encoding::encode_varint(text.len() as u64, &mut row);
                row.extend(text.as_bytes());
            }
            row.extend(7i64.to_le_bytes());
            let read = |answer| rows(answer, |row| Ok((row.attributes()?, row.int()?)));
            let (attributes, number) = read(&row).unwrap().remove(0);
            let expected = pairs.into_iter().map(|(key, value)| (key, text_value(value)));
            prop_assert!(number == 7 && attributes.into_iter().map(|pair| (pair.key, pair.value)).eq(expected));
            prop_assert!(read(&row[..1 + cut % (row.len() - 1)]).is_err());
        }
    }
}
