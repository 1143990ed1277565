//! An answer on its way from a query's task to the connection.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::{HeaderValue, header};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::limits::Turn;
use super::{Failure, Format, Outcome};

/// Until an answer has this size, nothing is sent, so a failure still gets its own status.
const PIECE_BYTES: usize = 64 << 10;
/// How long a client may take over one piece.
const STALL: Duration = Duration::from_secs(10);

enum Piece {
    Warning(HeaderValue),
    More(Bytes),
    Last(Bytes),
    Failed(Failure),
}

/// Where a query writes.
pub struct Answer {
    buffer: Vec<u8>,
    pieces: Sender<Piece>,
    turn: Turn,
}

impl Answer {
    /// Declares how much memory the query holds now, and fails if it may not.
    pub fn hold(&mut self, bytes: usize) -> Result<(), Failure> {
        self.turn.hold(bytes)
    }

    /// Adds a `Warning` header. It must come before anything is written.
    pub async fn warn(&mut self, warning: Failure) -> Result<(), Failure> {
        let value = HeaderValue::try_from(format!("199 spanferry \"{warning}\""));
        self.send(Piece::Warning(value.map_err(|_| warning)?)).await
    }

    pub async fn text(&mut self, text: &str) -> Result<(), Failure> {
        self.buffer.extend_from_slice(text.as_bytes());
        self.send_full_pieces().await
    }

    /// Writes an element of a JSON array, after a comma unless it is the first.
    pub async fn element(&mut self, index: usize, value: Value) -> Result<(), Failure> {
        self.buffer.extend((index > 0).then_some(b','));
        serde_json::to_writer(&mut self.buffer, &value)?;
        drop(value);
        self.send_full_pieces().await
    }

    /// Writes a JSON array, and returns its length.
    pub async fn array(&mut self, values: impl Iterator<Item = Value>) -> Result<usize, Failure> {
        let mut count = 0;
        self.text("[").await?;
        for value in values {
            self.element(count, value).await?;
            count += 1;
        }
        self.text("]").await?;
        Ok(count)
    }

    async fn send_full_pieces(&mut self) -> Result<(), Failure> {
        let full = self.buffer.len() - self.buffer.len() % PIECE_BYTES;
        // They are copied, so that a connection that is stuck keeps no large buffer alive.
        for piece in self.buffer[..full].chunks(PIECE_BYTES) {
            self.send(Piece::More(Bytes::copy_from_slice(piece))).await?;
            // Delivery runs on the same threads.
            tokio::task::yield_now().await;
        }
        self.buffer.drain(..full);
        Ok(())
    }

    async fn send(&self, piece: Piece) -> Result<(), Failure> {
        let sent = tokio::time::timeout(STALL, self.pieces.send(piece)).await;
        sent.map_err(|_| Failure::SlowClient)?.map_err(|_| Failure::ClientGone)
    }

    async fn finish(mut self) -> Result<(), Failure> {
        let rest = std::mem::take(&mut self.buffer);
        self.send(Piece::Last(Bytes::copy_from_slice(&rest))).await
    }
}

/// Starts the query, and returns once its status is known.
pub async fn run<Running>(format: Format, turn: Turn, work: impl FnOnce(Answer) -> Running) -> Response
where
    Running: Future<Output = Outcome> + Send + 'static,
{
    let (pieces, receiver) = mpsc::channel(2);
    let timeout = turn.timeout();
    let running = work(Answer { buffer: Vec::new(), pieces: pieces.clone(), turn });
    tokio::spawn(async move {
        let outcome = tokio::select! {
            outcome = async { running.await?.finish().await } => outcome,
            () = tokio::time::sleep(timeout) => Err(Failure::TimedOut(timeout)),
            () = pieces.closed() => Err(Failure::ClientGone),
        };
        if let Err(failure) = outcome {
            failure.count();
            // If there is no room for this, the connection finds the answer without its last piece.
            let _ = pieces.try_send(Piece::Failed(failure));
        }
    });
    respond(format, receiver).await
}

async fn respond(format: Format, mut pieces: Receiver<Piece>) -> Response {
    let mut warning = None;
    let body = loop {
        match pieces.recv().await {
            Some(Piece::Warning(value)) => warning = Some(value),
            Some(Piece::Last(whole)) => break Body::from(whole),
            Some(Piece::More(first)) => break streamed(first, pieces),
            Some(Piece::Failed(failure)) => return failure.respond(format),
            None => return Failure::Encoding("the query ended without one".into()).respond(format),
        }
    };
    let mut response = (format.success)(body);
    response.headers_mut().extend(warning.map(|warning| (header::WARNING, warning)));
    response
}

/// An error in a body breaks the connection off, so that no client takes a part of an answer for all of it.
fn streamed(first: Bytes, pieces: Receiver<Piece>) -> Body {
    let rest = stream::unfold(Some(pieces), async |pieces| {
        let mut pieces = pieces?;
        Some(match pieces.recv().await {
            Some(Piece::More(bytes)) => (Ok(bytes), Some(pieces)),
            Some(Piece::Last(bytes)) => (Ok(bytes), None),
            Some(Piece::Failed(failure)) => {
                tracing::warn!("an answer to a query was broken off: {failure}");
                (Err(failure), None)
            }
            Some(Piece::Warning(_)) | None => (Err(Failure::SlowClient), None),
        })
    });
    Body::from_stream(stream::iter([Ok(first)]).chain(rest))
}
