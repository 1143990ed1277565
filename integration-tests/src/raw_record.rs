//! Writes a record by hand, with a header name that `rdkafka` cannot express and Go's clients can.

use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::BufMut;

use crate::topic::Topic;

fn put_varint(out: &mut Vec<u8>, value: i64) {
    prost::encoding::encode_varint(((value << 1) ^ (value >> 63)) as u64, out);
}

fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as i64);
    out.put_slice(bytes);
}

fn crc32c(bytes: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
}

fn record_batch(value: &[u8], header_name: &[u8]) -> Vec<u8> {
    // Attributes, the deltas of time and offset, and a null key.
    let mut record = vec![0, 0, 0, 1];
    put_sized(&mut record, value);
    put_varint(&mut record, 1);
    put_sized(&mut record, header_name);
    put_varint(&mut record, -1);

    // Attributes and the last offset delta; then no timestamps, producer, epoch or sequence.
    let mut checked = [&[0; 6][..], &[0xff; 30]].concat();
    checked.put_i32(1);
    put_sized(&mut checked, &record);

    let mut batch = vec![0; 8];
    batch.put_i32(checked.len() as i32 + 9);
    batch.put_i32(-1);
    batch.put_u8(2);
    batch.put_u32(crc32c(&checked));
    [batch, checked].concat()
}

/// A Produce request, version 3, to partition 0 of a single broker.
pub fn write(topic: &Topic, value: &[u8], header_name: &[u8]) {
    let batch = record_batch(value, header_name);
    // Key, version and correlation ID; then no client ID, no transaction, and acks=all.
    let mut request = [&[0, 0, 0, 3, 0, 0, 0, 1][..], &[0xff; 6]].concat();
    [30_000, 1].into_iter().for_each(|timeout_and_topics| request.put_i32(timeout_and_topics));
    request.put_i16(topic.name.len() as i16);
    request.put_slice(topic.name.as_bytes());
    [1, 0, batch.len() as i32]
        .into_iter()
        .for_each(|partitions_index_and_size| request.put_i32(partitions_index_and_size));
    request.put_slice(&batch);

    let mut stream = TcpStream::connect(&topic.brokers).unwrap();
    stream.write_all(&[&(request.len() as u32).to_be_bytes()[..], &request].concat()).unwrap();
    let mut up_to_error_code = vec![0; 24 + topic.name.len()];
    stream.read_exact(&mut up_to_error_code).unwrap();
    assert!(up_to_error_code.ends_with(&[0, 0]), "{up_to_error_code:?}");
}
