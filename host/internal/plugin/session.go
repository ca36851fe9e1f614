package plugin

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	goplugin "github.com/hashicorp/go-plugin"
	"github.com/hashicorp/go-plugin/runner"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/sdk/wire"
)

// startTimeout bounds a plugin's handshake, and each call of its greeting.
const startTimeout = 20 * time.Second

// maxHandshake has room for any certificate.
const maxHandshake = 16 << 10

// A session is one run of a process plugin.
type session struct {
	process *launcher.Process
	client  *goplugin.Client
	conn    *grpc.ClientConn
	output  *output
	killed  atomic.Pointer[error] // why we ended it, if we did
}

func openSession(ctx context.Context, spec launcher.Spec, out *output, greet func(asker) error) (*session, error) {
	out.forget()
	s := &session{output: out}
	r := &supervised{ctx: ctx, spec: spec, session: s}
	r.spec.Stderr = out
	secure, certificate, err := newClientTLS()
	if err != nil {
		return nil, err
	}
	r.spec.Env = append(slices.Clone(spec.Env), "PLUGIN_CLIENT_CERT="+certificate)
	cfg := &goplugin.ClientConfig{
		HandshakeConfig:  goplugin.HandshakeConfig{ProtocolVersion: wire.Version, MagicCookieKey: wire.EnvCookie, MagicCookieValue: wire.Cookie},
		Plugins:          goplugin.PluginSet{},
		AllowedProtocols: []goplugin.Protocol{goplugin.ProtocolGRPC},
		RunnerFunc:       r.prepare,
		UnixSocketConfig: &goplugin.UnixSocketConfig{TempDir: socketParent()},
		TLSConfig:        secure,
		SkipHostEnv:      true,
		StartTimeout:     startTimeout,
		SyncStdout:       out,
		SyncStderr:       out,
		Logger:           hclog.NewNullLogger(),
	}
	s.client = goplugin.NewClient(cfg)
	protocol, err := s.connect(cfg, r)
	if r.unwatch != nil {
		defer r.unwatch()
	}
	if err != nil {
		return nil, s.failedHandshake(err)
	}
	s.conn = protocol.(*goplugin.GRPCClient).Conn
	if err := greet(func(call []byte) ([]byte, error) { return s.ask(call, startTimeout) }); err != nil {
		s.kill(err)
		_ = s.wait() // it would repeat err
		return nil, err
	}
	return s, nil
}

// connect does without TLS for a plugin that shows no certificate, if its socket
// is in the folder that only this user can enter.
func (s *session) connect(cfg *goplugin.ClientConfig, r *supervised) (goplugin.ClientProtocol, error) {
	addr, err := s.client.Start()
	if err != nil {
		return nil, err
	}
	if cfg.TLSConfig.RootCAs == nil {
		if filepath.Dir(addr.String()) != r.spec.Scratch {
			return nil, errors.New("a plugin without a certificate must listen in $PLUGIN_UNIX_SOCKET_DIR")
		}
		cfg.TLSConfig = nil
	}
	return s.client.Client()
}

// socketParent avoids a temporary folder too deep for a socket's short path.
func socketParent() string {
	if dir := os.TempDir(); len(dir) < 60 {
		return dir
	}
	return "/tmp"
}

func (s *session) failedHandshake(err error) error {
	if s.process == nil {
		s.client.Kill()
		return err
	}
	switch text := err.Error(); {
	case strings.Contains(text, "Failed to read any lines"), strings.Contains(text, "exited before"):
		timer := time.AfterFunc(time.Second, func() { s.kill(errors.New("it closed its standard output")) })
		defer timer.Stop()
		return fmt.Errorf("during its handshake %w", s.wait())
	case strings.Contains(text, "API version"):
		err = fmt.Errorf("it was built for another SDK version (%s); build it again with `hypha plugin build`", printable.Brief(text))
	default:
		err = fmt.Errorf("its handshake failed (%s); a plugin prints nothing to standard output before its handshake, which sdk.Serve does", printable.Brief(text))
	}
	s.kill(err)
	return s.wait()
}

func (s *session) ask(call []byte, timeout time.Duration) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	// An Empty keeps every field as an unknown one, so it carries any message.
	in, out := new(emptypb.Empty), new(emptypb.Empty)
	in.ProtoReflect().SetUnknown(call)
	err := s.conn.Invoke(ctx, "/"+wire.Service+"/"+wire.Method, in, out, grpc.MaxCallRecvMsgSize(wire.MaxReply))
	switch code := status.Code(err); {
	case err == nil:
		return out.ProtoReflect().GetUnknown(), nil
	case code == codes.DeadlineExceeded || ctx.Err() != nil:
		err = fmt.Errorf("it did not answer within %v", timeout)
		s.kill(err)
		return nil, err
	case code == codes.Unavailable || code == codes.Canceled:
		// It is most likely dying, and how it dies says more than gRPC does.
		timer := time.AfterFunc(time.Second, func() { s.kill(errors.New("it dropped its connection")) })
		defer timer.Stop()
		return nil, s.cause()
	}
	return nil, errors.New(printable.Brief(status.Convert(err).Message()))
}

func (s *session) kill(why error) {
	s.killed.CompareAndSwap(nil, &why)
	s.process.Kill()
}

// cause waits for the process to end, and says why it did.
func (s *session) cause() error {
	err := fmt.Errorf("it ended: %w", cmp.Or(s.process.Wait(), errors.New("exit status 0")))
	if why := s.killed.Load(); why != nil {
		err = *why
	}
	return s.output.annotate(err)
}

// wait is cause, and then frees the session.
func (s *session) wait() error {
	err := s.cause()
	if s.conn != nil {
		s.conn.Close() // or go-plugin would try to say goodbye
	}
	s.client.Kill()
	return err
}

// supervised has go-plugin start its process through the launcher.
type supervised struct {
	ctx     context.Context // abandons the start
	unwatch func() bool
	spec    launcher.Spec
	session *session
	stdout  *os.File
}

func (r *supervised) prepare(_ hclog.Logger, cmd *exec.Cmd, socketDir string) (runner.Runner, error) {
	r.spec.Env = slices.Concat(baseEnv(), r.spec.Env, cmd.Env)
	r.spec.Scratch = socketDir
	return r, nil
}

func (r *supervised) Start(context.Context) error {
	read, write, err := os.Pipe()
	if err != nil {
		return err
	}
	defer write.Close()
	r.spec.Stdout = write
	p, err := launcher.Start(r.spec)
	if err != nil {
		read.Close()
		return err
	}
	r.stdout, r.session.process, r.unwatch = read, p, context.AfterFunc(r.ctx, p.Kill)
	return nil
}

func (r *supervised) Wait(context.Context) error {
	defer r.stdout.Close()
	return r.session.process.Wait()
}

// Kill does nothing, so that a process that is about to exit is known by its
// own status. The session decides when to end it.
func (*supervised) Kill(context.Context) error { return nil }

// Stdout gives go-plugin only the handshake, and the rest to the log. It would
// discard that, and stop reading at a long line.
func (r *supervised) Stdout() io.ReadCloser {
	rest := bufio.NewReaderSize(r.stdout, maxHandshake)
	first, _ := rest.ReadSlice('\n') // go-plugin says what is wrong with it
	return io.NopCloser(io.MultiReader(bytes.NewReader(first), diverted{rest, r.session.output}))
}

// A diverted reader yields nothing, once it has passed everything on.
type diverted struct {
	from io.Reader
	to   io.Writer
}

func (d diverted) Read([]byte) (int, error) {
	_, _ = io.Copy(d.to, d.from) // the process has ended
	return 0, io.EOF
}

func (*supervised) Stderr() io.ReadCloser           { return io.NopCloser(strings.NewReader("")) }
func (*supervised) Name() string                    { return "plugin" }
func (*supervised) ID() string                      { return "plugin" }
func (*supervised) Diagnose(context.Context) string { return "" }

func (*supervised) PluginToHost(network, addr string) (string, string, error) {
	if network != "unix" {
		return "", "", errors.New("a plugin must listen on a Unix socket")
	}
	return network, addr, nil
}

func (*supervised) HostToPlugin(network, addr string) (string, string, error) {
	return network, addr, nil
}
