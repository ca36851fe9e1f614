package bridge

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/core/blobs"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

// A post is one task, in a job whose tasks all live in this process.
type post struct {
	*Bridge
	Job    // what a test does not use
	name   string
	job    map[string]*post
	client *api.Client
	values map[string]any
}

func newPost(t testing.TB, job map[string]*post, name string, hosts ...string) *post {
	work, err := os.OpenRoot(t.TempDir())
	require.NoError(t, err)
	p := &post{name: name, job: job, values: map[string]any{}}
	store, err := blobs.Open(t.TempDir(), 1<<20)
	require.NoError(t, err)
	p.Bridge = New(Config{Job: p, Work: work, Private: t.TempDir(), Disk: 1000, Hosts: hosts, Blobs: store, Meter: new(transfer.Meter)})
	server := socket.ServeInProcess(p.Bridge)
	p.client = api.Dial(api.WithTransport(t.Context(), server.Transport()), "")
	t.Cleanup(func() { require.NoError(t, errors.Join(server.Close(), work.Close())) })
	job[name] = p
	return p
}

func (p *post) Peers(context.Context) (peers []api.Peer, _ error) {
	for _, name := range slices.Sorted(maps.Keys(p.job)) {
		peers = append(peers, api.Peer{ID: name, Self: name == p.name})
	}
	return peers, nil
}

func (p *post) Deliver(ctx context.Context, to, name string, b api.Blob) error {
	return p.job[to].Accept(ctx, p.name, name, b)
}

func (p *post) FetchBlob(_ context.Context, b api.Blob, into *os.File) error {
	f, err := p.job[b.Peers[0]].Open(b.Digest)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.Copy(into, f)
	return err
}

func (p *post) Put(_ context.Context, key, _ string, value any, _ time.Duration) error {
	p.values[key] = value
	return nil
}

func (p *post) Get(context.Context, string, bool) (json.Marshaler, error) { return nil, fs.ErrNotExist }

func (p *post) write(t *testing.T, path, text string) {
	require.NoError(t, p.Work.WriteFile(path, []byte(text), 0o600))
}

func (p *post) read(t *testing.T, path string) string {
	text, err := p.Work.ReadFile(path)
	require.NoError(t, err)
	return string(text)
}

func requireRefusal(t *testing.T, code string, err error) {
	t.Helper()
	refusal, ok := errors.AsType[*api.Error](err)
	require.True(t, ok, "got %v", err)
	require.Equal(t, code, refusal.Code, refusal.Detail)
}

func TestEqualFilesAreServedUntilEachIsWithdrawn(t *testing.T) {
	p := newPost(t, map[string]*post{}, "a")
	var blob api.Blob
	for range 2 {
		p.write(t, "f", "same")
		var err error
		blob, err = p.client.Publish(t.Context(), "f")
		require.NoError(t, err)
	}
	blob.Peers = []string{"a"}
	require.NoError(t, p.client.Withdraw(t.Context(), blob))
	path, err := p.client.FetchBlob(t.Context(), blob)
	require.NoError(t, err)
	require.Equal(t, "same", p.read(t, path))
	require.NoError(t, p.client.Withdraw(t.Context(), blob))
	_, err = p.client.FetchBlob(t.Context(), blob)
	requireRefusal(t, "not_found", err)
}

func TestSentFilesArriveAndReplaceNothing(t *testing.T) {
	job := map[string]*post{}
	a, b, c := newPost(t, job, "a"), newPost(t, job, "b"), newPost(t, job, "c")
	a.write(t, "note", "first")
	require.NoError(t, a.client.Send(t.Context(), "note", api.All))
	a.write(t, "note", "second")
	require.NoError(t, a.client.Send(t.Context(), "note", api.One, "b", "c"))
	requireRefusal(t, "forbidden", a.client.Send(t.Context(), "note", api.All, "stranger"))

	var got []string
	for file, err := range b.client.Receive(t.Context(), "in") {
		require.NoError(t, err)
		require.Equal(t, "a", file.From)
		if got = append(got, file.Path); len(got) == 2 {
			break
		}
	}
	require.Equal(t, []string{"first", "second"}, []string{b.read(t, got[0]), b.read(t, got[1])})
	require.Len(t, c.inbox.letters, 1)
}

func TestNoPathLeavesTheWorkFolder(t *testing.T) {
	job := map[string]*post{}
	p, outside := newPost(t, job, "a"), t.TempDir()
	newPost(t, job, "b")
	secret := filepath.Join(outside, "secret")
	require.NoError(t, os.WriteFile(secret, []byte("key"), 0o600))
	require.NoError(t, p.Work.Symlink(outside, "dir"))
	require.NoError(t, p.Work.Symlink(secret, "file"))
	require.NoError(t, syscall.Mkfifo(filepath.Join(p.Work.Name(), "pipe"), 0o600))
	up, _ := filepath.Rel(p.Work.Name(), secret)

	for _, path := range []string{secret, up, "dir/secret", "file", "pipe", "", "."} {
		_, err := p.client.Publish(t.Context(), path)
		require.Error(t, err, path)
		require.Error(t, p.client.Send(t.Context(), path, api.All), path)
	}
	for _, err := range p.client.Receive(t.Context(), "dir/in") {
		requireRefusal(t, "forbidden", err)
	}
	p.write(t, "f", "x")
	blob, err := p.Publish("f")
	require.NoError(t, err)
	for _, name := range []string{"../x", "/x", "a/b", "..", ".", ""} {
		require.ErrorContains(t, p.Accept(t.Context(), "a", name, blob), "not a plain file name")
	}
	require.NoError(t, p.Work.Symlink(outside, "artifacts"))
	blob.Peers = []string{"a"}
	_, err = p.client.FetchBlob(t.Context(), blob)
	require.Error(t, err)

	left, _ := os.ReadDir(outside)
	require.Len(t, left, 1)
}

func TestDownloadsAndTheirRedirectsObeyTheList(t *testing.T) {
	var unlisted, mirror *httptest.Server
	tokens := map[string]string{}
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tokens["http://"+r.Host] = r.Header.Get("Authorization")
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusNotImplemented)
			return
		}
		switch r.URL.EscapedPath() {
		case "/away":
			http.Redirect(w, r, unlisted.URL+"/file", http.StatusFound)
		case "/org/model/resolve/refs%2Fpr%2F1/sub/weights":
			http.Redirect(w, r, mirror.URL+"/file", http.StatusFound)
		case "/file":
			_, _ = io.WriteString(w, "content")
		case "/large":
			_, _ = w.Write(make([]byte, 200_000))
		default:
			http.NotFound(w, r)
		}
	})
	hub := httptest.NewServer(handler)
	unlisted, mirror = httptest.NewServer(handler), httptest.NewServer(handler)
	defer hub.Close()
	defer unlisted.Close()
	defer mirror.Close()
	p := newPost(t, map[string]*post{}, "a", hub.Listener.Addr().String(), mirror.Listener.Addr().String())
	p.Hub = hub.URL

	files, err := p.client.Fetch(t.Context(), api.Resource{
		Type: "huggingface", Repository: "org/model", Revision: "refs/pr/1", Filenames: []string{"sub/weights"}, Token: "secret",
	})
	require.NoError(t, err)
	require.Equal(t, []api.File{{Path: "artifacts/org/model/sub/weights", Size: 7}}, files)
	require.Equal(t, map[string]string{hub.URL: "Bearer secret", mirror.URL: ""}, tokens)

	for uri, code := range map[string]string{
		unlisted.URL + "/file": "forbidden", hub.URL + "/away": "forbidden", hub.URL + "/large": "forbidden",
		hub.URL + "/none?token=secret": "not_found", "file:///etc/passwd": "bad_request",
	} {
		_, err := p.client.Fetch(t.Context(), api.Resource{Type: "uri", Value: uri})
		requireRefusal(t, code, err)
		require.NotContains(t, err.Error(), "secret")
	}
	require.NotContains(t, tokens, unlisted.URL)
	_, err = p.client.Fetch(t.Context(), api.Resource{Type: "huggingface", Repository: "org/model", Filenames: []string{"../../../x"}})
	requireRefusal(t, "bad_request", err)
}

func TestHostsMatchWholeNames(t *testing.T) {
	hosts := Hosts{"example.org", "*.cdn.example", "files.example:8080"}
	for text, want := range map[string]bool{
		"https://EXAMPLE.org/x": true, "https://a.cdn.example": true, "http://files.example:8080": true,
		"https://example.org.evil.example": false, "https://example.org@evil.example": false, "https://evilcdn.example": false,
		"https://sub.example.org": false, "http://files.example": false, "ftp://example.org": false,
	} {
		u, err := url.Parse(text)
		require.NoError(t, err)
		require.Equal(t, want, hosts.Allow(u), text)
	}
}

func TestNumbersReachTheDHTAsTheyWereWritten(t *testing.T) {
	p := newPost(t, map[string]*post{}, "a")
	require.NoError(t, p.client.Put(t.Context(), "k", "", []any{1 << 60, 0.5}, time.Minute))
	require.Equal(t, []any{json.Number("1152921504606846976"), json.Number("0.5")}, p.values["k"])
	_, err := p.client.Get(t.Context(), "missing")
	requireRefusal(t, "not_found", err)
}

func TestTheDescriptionMatchesTheRoutesAndTheClientsTypes(t *testing.T) {
	var doc struct {
		Paths      map[string]map[string]any
		Components struct {
			Schemas map[string]struct{ Properties map[string]any }
		}
	}
	require.NoError(t, json.Unmarshal(openAPI, &doc))
	var described []string
	for path, methods := range doc.Paths {
		for method := range methods {
			described = append(described, strings.ToUpper(method)+" "+path)
		}
	}
	require.ElementsMatch(t, slices.Collect(maps.Keys(new(Bridge).routes())), described)

	var check func(reflect.Type)
	check = func(typ reflect.Type) {
		for slices.Contains([]reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map}, typ.Kind()) {
			typ = typ.Elem()
		}
		if typ.Kind() != reflect.Struct {
			return
		}
		var names []string
		for field := range typ.Fields() {
			names = append(names, strings.Split(field.Tag.Get("json"), ",")[0])
			check(field.Type)
		}
		require.ElementsMatch(t, names, slices.Collect(maps.Keys(doc.Components.Schemas[typ.Name()].Properties)), typ.Name())
	}
	for _, value := range []any{api.Order{}, api.Report{}, api.File{}, api.Peer{}, api.Error{}} {
		check(reflect.TypeOf(value))
	}
}

// A peer chooses the name and size of what it sends.
func FuzzAccept(f *testing.F) {
	f.Add("note", int64(1))
	f.Add("../note", int64(-1))
	f.Fuzz(func(t *testing.T, name string, size int64) {
		p := newPost(t, map[string]*post{}, "a")
		p.write(t, "f", "x")
		blob, err := p.Publish("f")
		require.NoError(t, err)
		if blob.Size = size; p.Accept(t.Context(), "a", name, blob) != nil {
			require.Zero(t, p.inbox.count)
			return
		}
		file, err := p.unpack(p.inbox.letters[0], "in")
		require.NoError(t, err)
		require.Equal(t, "in", filepath.Dir(file.Path))
	})
}
