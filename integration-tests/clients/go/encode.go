package main

import (
	"context"
	"encoding/json"
	"log"
	"os"

	"github.com/uber/jaeger-client-go/thrift"
	"github.com/uber/jaeger-client-go/thrift-gen/agent"
	"github.com/uber/jaeger-client-go/thrift-gen/jaeger"
	"github.com/uber/jaeger-client-go/thrift-gen/zipkincore"
)

// encode turns a Thrift struct, written as JSON on standard input, into the bytes that a client would send.
func encode(format string) {
	ctx, input, buffer := context.Background(), json.NewDecoder(os.Stdin), thrift.NewTMemoryBuffer()
	binary, compact := thrift.NewTBinaryProtocolFactoryDefault(), thrift.NewTCompactProtocolFactory()
	var batch jaeger.Batch
	var spans []*zipkincore.Span
	switch format {
	case "jaeger-http":
		must(input.Decode(&batch))
		must(batch.Write(ctx, binary.GetProtocol(buffer)))
	case "jaeger-binary":
		must(input.Decode(&batch))
		must(agent.NewAgentClientFactory(buffer, binary).EmitBatch(ctx, &batch))
	case "jaeger-compact":
		must(input.Decode(&batch))
		must(agent.NewAgentClientFactory(buffer, compact).EmitBatch(ctx, &batch))
	case "zipkin-udp":
		must(input.Decode(&spans))
		must(agent.NewAgentClientFactory(buffer, compact).EmitZipkinBatch(ctx, spans))
	case "zipkin-thrift":
		must(input.Decode(&spans))
		protocol := binary.GetProtocol(buffer)
		must(protocol.WriteListBegin(ctx, thrift.STRUCT, len(spans)))
		for _, span := range spans {
			must(span.Write(ctx, protocol))
		}
	default:
		log.Fatalf("unknown format %q", format)
	}
	_, err := buffer.WriteTo(os.Stdout)
	must(err)
}
