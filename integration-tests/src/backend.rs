//! An OTLP backend, for every signal over HTTP and gRPC, that records what it accepts, and fails on cue.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::{BodyExt, Full};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTracePartialSuccess, ExportTraceServiceResponse};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use prost::Message;
use spanferry_xtask::net::{free_port, is_listening, loopback};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::audit::{self, Audit, ItemSet};
use crate::items;
use crate::strict::NewestSamples;
use crate::{RUNTIME, Request, Signal, client, eventually, within_patience};

#[derive(Debug, Clone, Copy)]
pub enum Reply {
    Accept,
    /// Stores after the delay, if the sender is still there.
    AcceptAfter(Duration),
    /// Stores nothing, and says that this many items were refused.
    Partial(i64),
    Status(u16),
    /// 503 with this message.
    Unavailable(&'static str),
    /// This status with plain text, as Prometheus answers.
    Text(u16, &'static str),
    /// 429, with Retry-After in seconds.
    Throttle(u32),
    /// gRPC's RESOURCE_EXHAUSTED without RetryInfo, or over HTTP a bare 429.
    Exhausted,
    /// 200 with this content type and body. It stores nothing.
    Page(&'static str, &'static str),
    /// The same after storing the request. One that is malformed gets 400.
    AcceptWith(&'static str, &'static str),
    /// 404 with the request's path in its text.
    EchoPath,
    Hang,
    Reset,
}

pub struct Incoming {
    /// By the end of the path. An unknown path counts as that of traces.
    pub signal: Signal,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Incoming {
    pub fn contains(&self, text: &str) -> bool {
        memchr::memmem::find(&self.body, text.as_bytes()).is_some()
    }

    /// For each item, its trace ID, or for a data point its series.
    pub fn traces(&self) -> Vec<u128> {
        let items = items::decode(self.signal, &self.body).unwrap_or_default();
        items.iter().map(|item| item.key.0).collect()
    }

    pub fn items(&self) -> ItemSet {
        ItemSet::of_decodable(self.signal, [&self.body])
    }
}

/// The flag and the length before each message.
const GRPC_PREFIX: usize = 5;

type Script = Box<dyn FnMut(&Incoming) -> Reply + Send>;

struct Shared {
    script: Mutex<Script>,
    /// Decoded only when asked for, so that the backend takes little CPU from a benchmark.
    undecoded: Mutex<Vec<(Signal, Bytes)>>,
    received: Mutex<ItemSet>,
    arrivals: Mutex<Vec<Instant>>,
    /// `None` unless it is strict.
    newest_samples: Mutex<Option<NewestSamples>>,
    refused_as_old: AtomicUsize,
}

impl Shared {
    fn store(&self, incoming: Incoming) -> Result<(), String> {
        // Held to the end, so that requests are stored in the order in which they were admitted.
        let mut newest_samples = self.newest_samples.lock();
        if let Some(newest) = newest_samples.as_mut().filter(|_| incoming.signal == Signal::Metrics) {
            newest.admit(&incoming.body).inspect_err(|_| _ = self.refused_as_old.fetch_add(1, Ordering::Relaxed))?;
        }
        self.undecoded.lock().push((incoming.signal, incoming.body));
        Ok(())
    }
}

pub struct Backend {
    port: u16,
    shared: Arc<Shared>,
    running: Option<DropGuard>,
}

impl Backend {
    pub fn start() -> Self {
        let mut backend = Self::stopped();
        backend.resume();
        backend
    }

    /// A backend whose port refuses connections until [`Backend::resume`].
    pub fn stopped() -> Self {
        let script: Script = Box::new(|_| Reply::Accept);
        let shared = Shared {
            script: script.into(),
            undecoded: vec![].into(),
            received: Mutex::default(),
            arrivals: vec![].into(),
            newest_samples: None.into(),
            refused_as_old: 0.into(),
        };
        Self { port: free_port(), shared: Arc::new(shared), running: None }
    }

    /// Like Prometheus, it then refuses a whole request with a sample that is older than its series' newest.
    /// That applies to what the script accepts.
    pub fn strict(self) -> Self {
        *self.shared.newest_samples.lock() = Some(NewestSamples::default());
        self
    }

    /// How many requests it has refused for being strict.
    pub fn refused_as_old(&self) -> usize {
        self.shared.refused_as_old.load(Ordering::Relaxed)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("http://{}", loopback(self.port))
    }

    pub fn grpc_url(&self) -> String {
        format!("grpc://{}", loopback(self.port))
    }

    pub fn script(&self, script: impl FnMut(&Incoming) -> Reply + Send + 'static) {
        *self.shared.script.lock() = Box::new(script);
    }

    pub fn always(&self, reply: Reply) {
        self.script(move |_| reply);
    }

    pub fn stop(&mut self) {
        self.running = None;
        eventually("the backend's port closes", || !is_listening(self.port));
    }

    pub fn resume(&mut self) {
        if self.running.is_some() {
            return;
        }
        let listener = RUNTIME.block_on(TcpListener::bind(loopback(self.port))).unwrap();
        let (shared, stop) = (Arc::clone(&self.shared), CancellationToken::new());
        self.running = Some(stop.clone().drop_guard());
        RUNTIME.spawn(stop.clone().run_until_cancelled_owned(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                tokio::spawn(stop.clone().run_until_cancelled_owned(serve(stream, Arc::clone(&shared))));
            }
        }));
    }

    /// When each request came, accepted or not.
    pub fn arrivals(&self) -> Vec<Instant> {
        self.shared.arrivals.lock().clone()
    }

    /// Hands over the accepted bodies that [`Backend::received`] has not seen.
    pub fn take_bodies(&self) -> Vec<Bytes> {
        self.take_signals().into_iter().map(|(_, body)| body).collect()
    }

    /// The same, each with its signal.
    pub fn take_signals(&self) -> Vec<(Signal, Bytes)> {
        std::mem::take(&mut self.shared.undecoded.lock())
    }

    /// Waits until at least so many spans have arrived, and hands them over.
    pub fn take_requests(&self, spans: usize) -> Vec<Request> {
        let mut requests = Vec::new();
        eventually("the spans arrive", || {
            requests.extend(self.take_bodies().into_iter().map(|body| Request::decode(body).unwrap()));
            requests.iter().flat_map(audit::spans).count() >= spans
        });
        requests
    }

    pub fn received(&self) -> MappedMutexGuard<'_, ItemSet> {
        let mut received = self.shared.received.lock();
        self.take_signals().iter().for_each(|(signal, body)| received.add_encoded_as(*signal, body));
        MutexGuard::map(received, |received| received)
    }

    /// Waits for the items, and compares them with what arrived.
    pub fn audit(&self, acknowledged: &ItemSet) -> Audit {
        within_patience(|| self.received().covers(acknowledged));
        Audit::new(acknowledged, &self.received(), &ItemSet::default())
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, shared: Arc<Shared>) {
    let service = service_fn(move |request| answer(request, Arc::clone(&shared)));
    let _ = auto::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), service).await;
}

async fn answer(
    request: http::Request<hyper::body::Incoming>,
    shared: Arc<Shared>,
) -> anyhow::Result<http::Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let is_grpc = head.headers.get("content-type").is_some_and(|kind| kind == "application/grpc");
    let body = body.collect().await?.to_bytes();
    let body = if is_grpc { body.slice(GRPC_PREFIX..) } else { body };
    let incoming = Incoming { signal: signal_at(head.uri.path()), headers: head.headers, body };
    shared.arrivals.lock().push(Instant::now());
    let reply = shared.script.lock()(&incoming);
    let response = http::Response::builder().header("content-type", "application/x-protobuf");
    let error = |message: &str| tonic_types::Status { message: message.into(), ..Default::default() }.encode_to_vec();
    let (response, body) = match reply {
        Reply::Accept | Reply::AcceptAfter(_) => {
            if let Reply::AcceptAfter(delay) = reply {
                tokio::time::sleep(delay).await;
            }
            match shared.store(incoming) {
                Ok(()) if is_grpc => return Ok(grpc_answer(tonic::Status::ok(""))),
                Ok(()) => (response, Vec::new()),
                Err(reason) if is_grpc => return Ok(grpc_answer(tonic::Status::invalid_argument(reason))),
                Err(reason) => plain_text(400, &reason),
            }
        }
        Reply::Text(status, text) => plain_text(status, text),
        Reply::Partial(rejected_spans) => {
            let partial_success = Some(ExportTracePartialSuccess { rejected_spans, error_message: "too old".into() });
            (response, ExportTraceServiceResponse { partial_success }.encode_to_vec())
        }
        Reply::Status(status) => (response.status(status), error("scripted")),
        Reply::Unavailable(message) => (response.status(503), error(message)),
        Reply::Throttle(seconds) => (response.status(429).header("retry-after", seconds), Vec::new()),
        Reply::Exhausted if is_grpc => return Ok(grpc_answer(tonic::Status::resource_exhausted("scripted"))),
        Reply::Exhausted => (response.status(429), Vec::new()),
        Reply::AcceptWith(..) if items::decode(incoming.signal, &incoming.body).is_err() => {
            (response.status(400), error("malformed"))
        }
        Reply::Page(kind, text) => (http::Response::builder().header("content-type", kind), text.into()),
        Reply::AcceptWith(kind, text) => match shared.store(incoming) {
            Ok(()) => (http::Response::builder().header("content-type", kind), text.into()),
            Err(reason) => plain_text(400, &reason),
        },
        Reply::EchoPath => (http::Response::builder().status(404), format!("Cannot POST {}", head.uri.path()).into()),
        Reply::Hang => std::future::pending().await,
        Reply::Reset => anyhow::bail!("reset on cue"),
    };
    Ok(response.body(Full::from(body))?)
}

fn signal_at(path: &str) -> Signal {
    if path.ends_with("/v1/logs") || path == client::grpc_path(Signal::Logs) {
        Signal::Logs
    } else if path.ends_with("/v1/metrics") || path == client::grpc_path(Signal::Metrics) {
        Signal::Metrics
    } else {
        Signal::Traces
    }
}

fn plain_text(status: u16, line: &str) -> (http::response::Builder, Vec<u8>) {
    let response = http::Response::builder().status(status).header("content-type", "text/plain; charset=utf-8");
    (response, format!("{line}\n").into())
}

fn grpc_answer(status: tonic::Status) -> http::Response<Full<Bytes>> {
    status.into_http()
}
