// Package process is a plugin's end of the protocol between processes. It is
// apart from package wire so that a WASM module need not link gRPC.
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
		HandshakeConfig: plugin.HandshakeConfig{ProtocolVersion: wire.Version, MagicCookieKey: wire.EnvCookie, MagicCookieValue: wire.Cookie},
		Plugins:         plugin.PluginSet{wire.Service: &server{handler: handler}},
		Logger:          hclog.New(&hclog.LoggerOptions{Level: hclog.Error}),
		GRPCServer: func(opts []grpc.ServerOption) *grpc.Server {
			return grpc.NewServer(append(opts, grpc.MaxRecvMsgSize(wire.MaxCall))...)
		},
	})
}

type server struct {
	plugin.NetRPCUnsupportedPlugin
	handler wire.Handler
}

func (s *server) GRPCServer(_ *plugin.GRPCBroker, g *grpc.Server) error {
	g.RegisterService(&grpc.ServiceDesc{
		ServiceName: wire.Service,
		Methods:     []grpc.MethodDesc{{MethodName: wire.Method, Handler: s.answer}},
	}, nil)
	return nil
}

func (*server) GRPCClient(_ context.Context, _ *plugin.GRPCBroker, conn *grpc.ClientConn) (any, error) {
	return conn, nil
}

// answer lets gRPC's own codec carry our messages, which are generated without
// the reflection that it needs. An Empty keeps every field as an unknown one,
// so the bytes on the wire are those of the message itself.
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
	out := new(emptypb.Empty)
	out.ProtoReflect().SetUnknown(reply)
	return out, err
}
