// Package process carries the plugin protocol between processes, over
// go-plugin and gRPC.
package process

import (
	"context"
	"os"
	"sync"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/hypha-host/hypha/sdk/wire"
)

const (
	service = "hypha.plugin.v1.Plugin"
	method  = "Answer"
)

// Handshake returns what a host and a plugin must agree on.
func Handshake() plugin.HandshakeConfig {
	return plugin.HandshakeConfig{ProtocolVersion: wire.Version, MagicCookieKey: "HYPHA_PLUGIN", MagicCookieValue: "hypha"}
}

// Serve answers the host that started this process, until it says to stop.
func Serve(h wire.Handler) {
	// go-plugin sends output over gRPC, which loses what a dying plugin says
	// last. Once it has done its handshake, we put the real stream back.
	stderr := os.Stderr
	restore := sync.OnceFunc(func() { os.Stdout, os.Stderr = stderr, stderr })
	handler := func(call *wire.Call) *wire.Reply {
		restore()
		return h(call)
	}
	plugin.Serve(&plugin.ServeConfig{
		HandshakeConfig: Handshake(),
		Plugins:         plugin.PluginSet{service: &server{handler: handler}},
		Logger:          hclog.New(&hclog.LoggerOptions{Level: hclog.Error}),
		GRPCServer: func(opts []grpc.ServerOption) *grpc.Server {
			return grpc.NewServer(append(opts, grpc.MaxRecvMsgSize(wire.MaxCall))...)
		},
	})
}

// Ask sends an encoded Call to the plugin at conn, and returns its encoded Reply.
func Ask(ctx context.Context, conn grpc.ClientConnInterface, call []byte) ([]byte, error) {
	reply := new(emptypb.Empty)
	err := conn.Invoke(ctx, "/"+service+"/"+method, envelope(call), reply, grpc.MaxCallRecvMsgSize(wire.MaxReply))
	return reply.ProtoReflect().GetUnknown(), err
}

// envelope lets gRPC's own codec carry our messages, which are generated
// without the reflection that it needs. An Empty keeps every field as an
// unknown one, so the bytes on the wire are those of the message itself.
func envelope(message []byte) *emptypb.Empty {
	e := new(emptypb.Empty)
	e.ProtoReflect().SetUnknown(message)
	return e
}

type server struct {
	plugin.NetRPCUnsupportedPlugin
	handler wire.Handler
}

func (s *server) GRPCServer(_ *plugin.GRPCBroker, g *grpc.Server) error {
	g.RegisterService(&grpc.ServiceDesc{
		ServiceName: service,
		Methods:     []grpc.MethodDesc{{MethodName: method, Handler: s.answer}},
	}, nil)
	return nil
}

func (*server) GRPCClient(_ context.Context, _ *plugin.GRPCBroker, conn *grpc.ClientConn) (any, error) {
	return conn, nil
}

func (s *server) answer(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
	in := new(emptypb.Empty)
	if err := decode(in); err != nil {
		return nil, err
	}
	call := new(wire.Call)
	if err := call.UnmarshalVT(in.ProtoReflect().GetUnknown()); err != nil {
		return nil, err
	}
	reply, err := s.handler(call).MarshalVT()
	return envelope(reply), err
}
