//! Cuts a file into documents. Lines and frames are streamed; anything else is read whole.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::ops::Range;

use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::IgnoredAny;
use spanferry_schema::Encoding;
use spanferry_schema::text::{self, Charset};

const MAX_DOCUMENT_BYTES: u64 = 256 << 20;
/// Enough to see past the blank lines that a file may start with.
const SNIFFED_BYTES: u64 = 64 << 10;

/// Files that were joined have one before each.
const MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Document {
    /// Such as `line 3: `, or nothing if it is the whole file.
    pub place: String,
    pub bytes: Vec<u8>,
}

enum Layout {
    Lines,
    /// Each message follows its length in four bytes, as the Collector's file exporter writes protobuf.
    Frames,
    /// One message.
    Binary,
    /// JSON values of several lines each.
    Text,
    Ended,
}

pub struct Documents {
    input: Box<dyn BufRead>,
    layout: Layout,
    /// The line or the rest of the file that is being cut, and how much of it is done.
    text: (Vec<u8>, usize),
    /// The lines, frames or documents read so far.
    position: usize,
}

impl Documents {
    pub fn new(file: impl Read + 'static, format: Option<Encoding>) -> io::Result<Self> {
        let (start, input) = peek(decompress(file)?, SNIFFED_BYTES);
        let charset = match format {
            Some(format) => format.is_text().then(|| text::json_charset(&start).unwrap_or(Charset::Utf8)),
            None => text::json_charset(&start),
        };
        let input: Box<dyn Read> = match charset {
            Some(Charset::Utf16Le) => transcode(input, encoding_rs::UTF_16LE),
            Some(Charset::Utf16Be) => transcode(input, encoding_rs::UTF_16BE),
            _ => Box::new(input),
        };
        let mut documents = Self {
            input: Box::new(BufReader::new(input)),
            layout: Layout::Binary,
            text: Default::default(),
            position: 0,
        };
        match (charset, &start[..]) {
            (Some(_), _) => documents.choose_text_layout()?,
            // No message starts with so small a byte, and a frame below 128 MiB does.
            (None, [..8, ..]) => documents.layout = Layout::Frames,
            (None, _) => {}
        }
        Ok(documents)
    }

    /// It has a document on each line if the first is whole. A file that starts with a torn line does too, if whole ones
    /// follow each other, which they cannot within one document.
    fn choose_text_layout(&mut self) -> io::Result<()> {
        let (mut head, mut whole) = (Vec::new(), Vec::new());
        while whole.len() < 3 && whole.first() != Some(&true) && head.len() as u64 <= MAX_DOCUMENT_BYTES {
            let Some(line) = self.line()? else { break };
            if let Some(value) = first_value(&line) {
                let is_document_or_blank = |at: usize| matches!(line[at..].trim_ascii_start(), [] | [b'{' | b'[', ..]);
                whole.push(
                    value.is_ok_and(|range| is_document_or_blank(range.start) && is_document_or_blank(range.end)),
                );
            }
            head.extend(line);
        }
        self.put_back(head);
        self.position = 0;
        self.layout = if matches!(whole[..], [true] | [false, true] | [false, true, true]) {
            Layout::Lines
        } else {
            Layout::Text
        };
        Ok(())
    }

    fn put_back(&mut self, bytes: Vec<u8>) {
        self.input = Box::new(Cursor::new(bytes).chain(std::mem::replace(&mut self.input, Box::new(io::empty()))));
    }

    fn line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        self.position += 1;
        (&mut self.input).take(MAX_DOCUMENT_BYTES + 1).read_until(b'\n', &mut line)?;
        within_limit(line).map(|line| Some(line).filter(|line| !line.is_empty()))
    }

    fn frame(&mut self) -> io::Result<Option<Vec<u8>>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.position += 1;
        let cut_short = || {
            io::Error::other(format!(
                "it ends within message {}, or is no file of spans, logs or metrics",
                self.position
            ))
        };
        let mut length = [0; 4];
        self.input.read_exact(&mut length).map_err(|_| cut_short())?;
        let length = u32::from_be_bytes(length);
        let frame = read_whole((&mut self.input).take(length.into()))?;
        if frame.len() < length as usize {
            return Err(cut_short());
        }
        // That exporter compresses each frame by itself. One that is damaged stays so, and is refused alone.
        Ok(Some(decompress(Cursor::new(frame.clone())).and_then(read_whole).unwrap_or(frame)))
    }

    /// The next value of `text`, or all its rest if that is none.
    fn cut(&mut self) -> Option<Document> {
        let (text, done) = &mut self.text;
        let rest = &text[*done..];
        let range = first_value(rest)?.unwrap_or_else(|start| start..rest.len());
        let place = match self.layout {
            Layout::Lines => format!("line {}: ", self.position),
            _ if *done == 0 => String::new(),
            _ => format!("the document at byte {}: ", *done + range.start),
        };
        *done += range.end;
        // With the blank lines before it, so that an error names the right one.
        Some(Document {
            place,
            bytes: rest[if rest[..range.start].is_ascii() { 0 } else { range.start }..range.end].into(),
        })
    }

    fn read(&mut self) -> io::Result<Option<Document>> {
        loop {
            if let Some(document) = self.cut() {
                return Ok(Some(document));
            }
            match self.layout {
                Layout::Lines => match self.line()? {
                    // A document of several lines was appended.
                    Some(line)
                        if matches!(
                            line.strip_prefix(MARK).unwrap_or(&line),
                            b"{\n" | b"[\n" | b"{\r\n" | b"[\r\n"
                        ) && self.is_indented()? =>
                    {
                        self.put_back(line);
                        self.layout = Layout::Text;
                    }
                    Some(line) => self.text = (line, 0),
                    None => return Ok(None),
                },
                Layout::Text => (self.text, self.layout) = ((read_whole(&mut self.input)?, 0), Layout::Ended),
                Layout::Frames => {
                    return Ok(self
                        .frame()?
                        .map(|bytes| Document { place: format!("message {}: ", self.position), bytes }));
                }
                Layout::Binary => {
                    self.layout = Layout::Ended;
                    return Ok(Some(Document { place: String::new(), bytes: read_whole(&mut self.input)? }));
                }
                Layout::Ended => return Ok(None),
            }
        }
    }

    fn is_indented(&mut self) -> io::Result<bool> {
        Ok(matches!(self.input.fill_buf()?, [b' ' | b'\t', ..]))
    }
}

impl Iterator for Documents {
    type Item = io::Result<Document>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().inspect_err(|_| self.layout = Layout::Ended).transpose()
    }
}

/// The first bytes, and all of them again. A failure to read them comes where it happened.
fn peek(mut input: impl Read, bytes: u64) -> (Vec<u8>, impl Read) {
    let mut start = Vec::new();
    let failure = input.by_ref().take(bytes).read_to_end(&mut start).err();
    (start.clone(), Cursor::new(start).chain(Failure(failure)).chain(input))
}

struct Failure(Option<io::Error>);

impl Read for Failure {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}

fn transcode(input: impl Read + 'static, from: &'static encoding_rs::Encoding) -> Box<dyn Read> {
    Box::new(DecodeReaderBytesBuilder::new().encoding(Some(from)).build(input))
}

fn decompress(input: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let (magic, input) = peek(input, 4);
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(input)),
        // The second is a frame that decoders skip, with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(zstd::Decoder::new(input)?),
        _ => Box::new(input),
    })
}

fn read_whole(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes)?;
    within_limit(bytes)
}

fn within_limit(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        return Err(io::Error::other("a document is larger than 256 MiB; split it, for instance into one per line"));
    }
    Ok(bytes)
}

/// Where the first JSON value lies, or where something else starts. `None` if the text is blank.
fn first_value(text: &[u8]) -> Option<Result<Range<usize>, usize>> {
    let mut rest = text.trim_ascii_start();
    while let Some(unmarked) = rest.strip_prefix(MARK) {
        rest = unmarked.trim_ascii_start();
    }
    let (start, mut values) =
        (text.len() - rest.len(), serde_json::Deserializer::from_slice(rest).into_iter::<IgnoredAny>());
    let is_whole = values.next()?.is_ok();
    Some(if is_whole { Ok(start..start + values.byte_offset()) } else { Err(start) })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::{Value, json};

    use super::*;

    fn read(file: Vec<u8>) -> Vec<Option<Value>> {
        let value = |document: io::Result<Document>| serde_json::from_slice(&document.ok()?.bytes).ok();
        Documents::new(Cursor::new(file), None).unwrap().map(value).collect()
    }

    fn values() -> impl Strategy<Value = Vec<Value>> {
        let value = (".{0,8}", 0..3usize, any::<bool>()).prop_map(|(text, items, is_list)| {
            let list = Value::Array(vec![json!({"name": text}); items + 1]);
            if is_list { list } else { json!({"spans": list}) }
        });
        prop::collection::vec(value, 1..5)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

        #[test]
        fn however_a_file_is_saved_it_has_the_same_documents(values in values(), choices: [u8; 5]) {
            let written = values.iter().map(|value| if choices[0] % 2 == 0 { format!("{value}") } else { format!("{value:#}") });
            let gap = ["\n", "\n\n \n", ""][usize::from(choices[1] % 3)];
            let text = format!("{gap}{}{gap}", written.collect::<Vec<_>>().join(gap));
            let text = ["", "\u{feff}"][usize::from(choices[2] % 2)].to_owned() + &text.replace('\n', ["\n", "\r\n"][usize::from(choices[2] / 2 % 2)]);
            let bytes = match choices[3] % 3 {
                0 => text.into_bytes(),
                1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            };
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(&bytes).unwrap();
            let files = [gzip.finish().unwrap(), zstd::encode_all(&*bytes, 1).unwrap(), bytes];
            prop_assert_eq!(read(files[usize::from(choices[4] % 3)].clone()), values.into_iter().map(Some).collect::<Vec<_>>());
        }

        #[test]
        fn a_torn_line_costs_no_other(values in values(), torn: prop::sample::Index, at: prop::sample::Index) {
            let (mut lines, torn) = (values.iter().map(|value| value.to_string().into_bytes()).collect::<Vec<_>>(), torn.index(values.len()));
            let length = 1 + at.index(lines[torn].len() - 1);
            lines[torn].truncate(length);
            let expected: Vec<_> = values.into_iter().enumerate().map(|(index, value)| (index != torn).then_some(value)).collect();
            prop_assert_eq!(read(lines.join(&b'\n')), expected);
        }

        #[test]
        fn any_bytes_end_without_a_panic(bytes in prop::collection::vec(prop_oneof![0..8u8, any::<u8>()], 0..40)) {
            let documents = Documents::new(Cursor::new(bytes), None).map_or(0, Iterator::count);
            prop_assert!(documents <= 40);
        }
    }

    #[test]
    fn an_array_with_an_element_on_each_line_is_one_document() {
        for text in ["[\n{\"a\":1}]", "[\n{\"a\":1}\n]", "[\n{\"a\":1},\n{\"a\":1}\n]\n", "{\"data\":[\n{\"a\":1}\n]}"]
        {
            assert_eq!(read(text.into()), [serde_json::from_str(text).ok()]);
        }
    }

    #[test]
    fn joined_and_cut_off_files_give_what_they_have() {
        let value = Some(json!({"a": 1}));
        let joined = "{\"a\":1}\n\u{feff}{\n  \"a\": 1\n}\n\u{feff}{\n  \"a\": 1\n}";
        assert_eq!(read(joined.into()), vec![value.clone(); 3]);
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(b"{\"a\":1}\n").unwrap();
        let whole = gzip.finish().unwrap();
        assert_eq!(read(whole[..whole.len() - 4].into()), [value, None]);
    }

    #[test]
    fn an_endless_document_is_refused() {
        let error = Documents::new(io::repeat(b'\n').take(1).chain(io::repeat(1)), None)
            .unwrap()
            .next()
            .unwrap()
            .err()
            .unwrap();
        assert!(error.to_string().contains("larger than 256 MiB"));
    }
}
