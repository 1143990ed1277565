//! The routes of each port.

use axum::Router;

use crate::{Gateway, legacy, origins, otlp, routing, strategies};

impl Gateway {
    /// OTLP over HTTP, at `/v1/traces`, `/v1/logs` and `/v1/metrics`, and over gRPC, since SDKs differ in which one they speak by default.
    pub fn otlp_http(&self) -> Router {
        self.for_browsers(self.port(otlp::router(), "OTLP, over gRPC or at POST /v1/traces, /v1/logs and /v1/metrics"))
    }

    /// The same routes as [`Gateway::otlp_http`].
    pub fn otlp_grpc(&self) -> Router {
        self.otlp_http()
    }

    /// Jaeger's Thrift over HTTP, at `/api/traces`, and the sampling strategies.
    pub fn jaeger_http(&self) -> Router {
        let routes = legacy::jaeger_http_router().merge(strategies::http_routes());
        self.port(routes, "Jaeger's Thrift at POST /api/traces")
    }

    /// Jaeger's gRPC: `PostSpans`, and the sampling strategies.
    pub fn jaeger_grpc(&self) -> Router {
        let routes = legacy::jaeger_grpc_router().merge(strategies::grpc_routes());
        self.port(routes, "Jaeger's spans over gRPC")
    }

    /// Zipkin's JSON, protobuf and Thrift, at `/api/v2/spans` and `/api/v1/spans`.
    pub fn zipkin_http(&self) -> Router {
        self.for_browsers(self.port(legacy::zipkin_router(), "Zipkin spans at POST /api/v2/spans and /api/v1/spans"))
    }

    /// The sampling strategies, at `/sampling`. They need no token, since Jaeger's clients cannot show one.
    pub fn sampling_http(&self) -> Router {
        strategies::http_routes().with_state(self.clone())
    }

    fn port(&self, routes: Router<Self>, takes: &'static str) -> Router {
        routing::forgive_stray_slashes(routing::refuse_the_rest(routes, takes).with_state(self.clone()))
    }

    fn for_browsers(&self, router: Router) -> Router {
        if self.origins.is_empty() {
            return router;
        }
        router.layer(origins::layer(self.origins.clone(), self.reporter.clone()))
    }
}
