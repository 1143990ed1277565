package main

import (
	"fmt"
	"time"

	"github.com/opentracing/opentracing-go"
	"github.com/opentracing/opentracing-go/ext"
	"github.com/uber/jaeger-client-go"
	"github.com/uber/jaeger-client-go/transport"
	"github.com/uber/jaeger-client-go/transport/zipkin"
)

func sendWithJaeger(mode, address string) {
	var sender jaeger.Transport
	var err error
	switch mode {
	case "jaeger-udp":
		sender, err = jaeger.NewUDPTransport(address, 0)
	case "jaeger-http":
		sender = transport.NewHTTPTransport("http://" + address + "/api/traces")
	default:
		sender, err = zipkin.NewHTTPTransport("http://" + address + "/api/v1/spans")
	}
	must(err)
	tracer, closer := jaeger.NewTracer("checkout", jaeger.NewConstSampler(true), jaeger.NewRemoteReporter(sender),
		jaeger.TracerOptions.Gen128Bit(mode == "jaeger-http"))
	for number := range orders {
		parent := tracer.StartSpan("order", ext.SpanKindRPCServer, opentracing.Tag{Key: "number", Value: number})
		child := tracer.StartSpan("größe", ext.SpanKindRPCClient, opentracing.ChildOf(parent.Context()))
		ext.Error.Set(child, true)
		child.LogKV("event", "retry")
		ids := child.Context().(jaeger.SpanContext)
		fmt.Println(ids.TraceID(), ids.ParentID(), ids.SpanID())
		child.Finish()
		parent.Finish()
	}
	must(closer.Close())
}

// sample prints how many of 1,000 traces of each operation are kept under the strategy that url serves.
func sample(url string) {
	sampler := jaeger.NewRemotelyControlledSampler("checkout", jaeger.SamplerOptions.SamplingServerURL(url),
		jaeger.SamplerOptions.InitialSampler(jaeger.NewConstSampler(false)),
		jaeger.SamplerOptions.SamplingRefreshInterval(time.Hour))
	sampler.UpdateSampler()
	tracer, closer := jaeger.NewTracer("checkout", sampler, jaeger.NewNullReporter())
	for _, operation := range []string{"order", "health", "other"} {
		kept := 0
		for range 1000 {
			span := tracer.StartSpan(operation)
			span.Finish()
			if span.Context().(jaeger.SpanContext).IsSampled() {
				kept++
			}
		}
		fmt.Println(kept)
	}
	must(closer.Close())
}
