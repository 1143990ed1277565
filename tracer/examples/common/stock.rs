//! Stands in for the code that `tonic-build` would generate, which needs `protoc`:
//!
//!     service Stock { rpc Count(google.protobuf.StringValue) returns (google.protobuf.UInt32Value); }

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, ready};
use http::uri::PathAndQuery;
use spanferry_tracer::tower::Traced;
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};
use tonic_prost::ProstCodec;

#[derive(Clone)]
pub struct Server(pub fn(String) -> Result<u32, Status>);

impl NamedService for Server {
    const NAME: &str = "shop.Stock";
}

impl tower::Service<http::Request<Body>> for Server {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let count = self.0;
        let method = tower::service_fn(move |item: Request<String>| ready(count(item.into_inner()).map(Response::new)));
        Box::pin(async move { Ok(tonic::server::Grpc::new(ProstCodec::default()).unary(method, request).await) })
    }
}

pub async fn count(channel: Traced<Channel>, item: &str) -> Result<u32, Status> {
    let (mut client, path) = (tonic::client::Grpc::new(channel), PathAndQuery::from_static("/shop.Stock/Count"));
    client.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
    client.unary(Request::new(item.to_owned()), path, ProstCodec::default()).await.map(Response::into_inner)
}
