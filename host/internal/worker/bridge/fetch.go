package bridge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/shelf"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

const (
	artifacts    = "artifacts"
	maxRedirects = 10
	silence      = time.Minute
)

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
		file, err := b.download(ctx, u, "", path.Join(artifacts, rand.Text()[:8], name))
		return []api.File{file}, err
	case "huggingface":
		return b.fetchFromHub(ctx, res)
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

func (b *Bridge) fetchFromHub(ctx context.Context, res api.Resource) ([]api.File, error) {
	hub, err := url.Parse(cmp.Or(b.Hub, "https://huggingface.co"))
	if err != nil {
		return nil, fmt.Errorf("HF_ENDPOINT: %w", err)
	}
	if res.Repository == "" || len(res.Filenames) == 0 {
		return nil, refuse("bad_request", "give a repository and its filenames")
	}
	var files []api.File
	for _, name := range res.Filenames {
		place := path.Join(artifacts, res.Repository, name)
		if place != artifacts+"/"+res.Repository+"/"+name {
			return nil, refuse("bad_request", "%q in %q is not a plain file name", name, res.Repository)
		}
		u := *hub
		revision := cmp.Or(res.Revision, "main")
		u.Path = strings.TrimSuffix(hub.Path, "/") + "/" + res.Repository + "/resolve/" + revision + "/" + name
		u.RawPath = strings.Replace(u.EscapedPath(), "/resolve/"+revision, "/resolve/"+url.PathEscape(revision), 1)
		file, err := b.download(ctx, &u, cmp.Or(res.Token, b.Token), place)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	return files, nil
}

// download names no more of a URL than its host and path in an error, since
// the rest may hold a secret.
func (b *Bridge) download(ctx context.Context, u *url.URL, token, place string) (api.File, error) {
	if err := b.Hosts.check(u); err != nil {
		return api.File{}, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	quiet := time.AfterFunc(silence, func() { cancel(fmt.Errorf("%s was silent for %v", u.Host, silence)) })
	defer quiet.Stop()

	req, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return api.File{}, refuse("bad_request", "the URL is malformed")
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	req.Close = true
	client := http.Client{CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return errors.New("too many redirects")
		}
		if next.URL.Host != u.Host {
			next.Header.Del("Authorization")
		}
		return b.Hosts.check(next.URL)
	}}
	resp, err := client.Do(req)
	if err != nil {
		return api.File{}, fmt.Errorf("%s%s: %w", u.Host, u.Path, errors.Unwrap(err))
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		code := "unavailable"
		if resp.StatusCode/100 == 4 && resp.StatusCode != http.StatusTooManyRequests {
			code = "not_found"
		}
		return api.File{}, refuse(code, "%s%s: the server answered %d %s", u.Host, u.Path, resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return b.Create(place, 0o644, func(f *os.File) error {
		for written := int64(0); b.Disk == 0 || max(written, resp.ContentLength) <= b.Disk; quiet.Reset(silence) {
			n, err := io.CopyN(f, resp.Body, 64<<10)
			if written += n; errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
		}
		return refuse("forbidden", "%s%s is larger than this worker's task_disk, %d bytes", u.Host, u.Path, b.Disk)
	})
}
