package bridge

import (
	"context"
	"crypto/rand"
	"net/http"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/hypha-host/hypha/host/internal/core/shelf"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

const artifacts = "artifacts"

// Hosts lists where a bridge may download from. An entry is a name, a name and
// port, "*.example.org" for any name below that, or "*" for anywhere.
type Hosts []string

// Allow reports whether u may be fetched.
func (hosts Hosts) Allow(u *url.URL) bool {
	if u.Scheme != "http" && u.Scheme != "https" {
		return false
	}
	name := strings.ToLower(u.Hostname())
	for _, entry := range hosts {
		entry = strings.ToLower(entry)
		suffix, wild := strings.CutPrefix(entry, "*")
		if entry == name || entry == strings.ToLower(u.Host) || entry == "*" ||
			wild && strings.HasPrefix(suffix, ".") && strings.HasSuffix(name, suffix) {
			return true
		}
	}
	return false
}

func (hosts Hosts) check(u *url.URL) error {
	if u.Scheme != "http" && u.Scheme != "https" {
		return refuse("bad_request", "only http and https URLs can be fetched")
	}
	if !hosts.Allow(u) {
		return refuse("forbidden", "this worker does not fetch from %q; its operator can add that to fetch_hosts", u.Host)
	}
	return nil
}

func (b *Bridge) fetch(r *http.Request, res api.Resource) (any, error) {
	switch ctx := r.Context(); res.Type {
	case "uri":
		u, err := url.Parse(res.Value)
		if err != nil {
			return nil, refuse("bad_request", "value is not a URL")
		}
		name := path.Base(path.Clean("/" + u.Path))
		if name == "/" {
			name = "download"
		}
		file, err := b.Create(path.Join(artifacts, rand.Text()[:8], name), 0o644, func(f *os.File) error {
			return (&download{Bridge: b, url: u}).complete(ctx, f)
		})
		b.noteOutage(err)
		return []api.File{file}, err
	case "huggingface":
		files, err := b.fetchFromHub(ctx, res)
		b.noteOutage(err)
		return files, err
	case "scheduler":
		if b.Dataset == "" || res.Dataset != "" && res.Dataset != b.Dataset {
			return nil, refuse("forbidden", "dataset %q is not this job's", res.Dataset)
		}
		return b.fetchBlobs(ctx, b.Job.Assigned())
	case "blob":
		if res.Blob == nil {
			return nil, refuse("bad_request", "blob is missing")
		}
		return b.fetchBlobs(ctx, []api.Blob{*res.Blob})
	}
	return nil, refuse("bad_request", `type %q is unknown; use "uri", "huggingface", "scheduler" or "blob"`, res.Type)
}

func (b *Bridge) fetchBlobs(ctx context.Context, blobs []api.Blob) ([]api.File, error) {
	files := []api.File{}
	for _, blob := range blobs {
		if !shelf.IsDigest(blob.Digest) || blob.Size < 0 || b.Disk > 0 && blob.Size > b.Disk {
			return nil, refuse("bad_request", "a blob needs a digest, and a size within this worker's task_disk")
		}
		name := path.Join(artifacts, blob.Digest[:16]+"-"+rand.Text()[:8]+".safetensors")
		file, err := b.Create(name, 0o644, func(f *os.File) error { return b.Job.FetchBlob(ctx, blob, f) })
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	return files, nil
}
