package main

import (
	"bytes"
	"encoding/json"
	"net/http"
	"os"

	"github.com/opentracing/opentracing-go"
	"github.com/uber/jaeger-client-go"
)

// hop is a context on its way between services, in headers or in the binary carrier.
type hop struct {
	Headers map[string]string `json:"headers"`
	Binary  []byte            `json:"binary"`
	// What the receiver understood, and the span that it started.
	Trace   string `json:"trace"`
	Parent  string `json:"parent"`
	Span    string `json:"span"`
	Sampled bool   `json:"sampled"`
	Basket  string `json:"basket"`
}

// continueTrace reads a hop from standard input, starts a child span, and writes the next hop.
func continueTrace(carrier string) {
	var in hop
	must(json.NewDecoder(os.Stdin).Decode(&in))
	tracer, closer := jaeger.NewTracer("go", jaeger.NewConstSampler(true), jaeger.NewNullReporter())
	headers := http.Header{}
	for name, value := range in.Headers {
		headers.Set(name, value)
	}
	parent, err := tracer.Extract(opentracing.HTTPHeaders, opentracing.HTTPHeadersCarrier(headers))
	if carrier == "binary" {
		parent, err = tracer.Extract(opentracing.Binary, bytes.NewReader(in.Binary))
	}
	must(err)
	span := tracer.StartSpan("hop", opentracing.ChildOf(parent)).SetBaggageItem("from", "go, süß")
	ids := span.Context().(jaeger.SpanContext)
	out := hop{Headers: map[string]string{}, Trace: ids.TraceID().String(), Parent: ids.ParentID().String(),
		Span: ids.SpanID().String(), Sampled: ids.IsSampled(), Basket: span.BaggageItem("basket")}
	var binary bytes.Buffer
	headers = http.Header{}
	must(tracer.Inject(ids, opentracing.Binary, &binary))
	must(tracer.Inject(ids, opentracing.HTTPHeaders, opentracing.HTTPHeadersCarrier(headers)))
	out.Binary = binary.Bytes()
	for name := range headers {
		out.Headers[name] = headers.Get(name)
	}
	must(json.NewEncoder(os.Stdout).Encode(out))
	must(closer.Close())
}
