package bridge

import (
	"cmp"
	"context"
	"crypto/sha1" //nolint:gosec // it is how git names a file
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"strconv"
	"strings"

	api "github.com/hypha-host/hypha/sdk/bridge"
)

// A listing is what the hub says of one file.
type listing struct {
	commit string
	sum    string // its SHA-256, or for a small file its name in git; "" if the hub gave neither
	size   int64
}

func (b *Bridge) fetchFromHub(ctx context.Context, res api.Resource) ([]api.File, error) {
	hub, err := url.Parse(cmp.Or(b.Hub, "https://huggingface.co"))
	if err != nil {
		return nil, fmt.Errorf("HF_ENDPOINT: %w", err)
	}
	if res.Repository == "" || len(res.Filenames) == 0 {
		return nil, refuse("bad_request", "give a repository and its filenames")
	}
	// A branch may move at any time, so a task keeps to the commit that it first saw.
	branch := [2]string{res.Repository, cmp.Or(res.Revision, "main")}
	locate := func(name string) *url.URL {
		u, revision := *hub, branch[1]
		if commit, ok := b.commits.Load(branch); ok {
			revision = commit.(string)
		}
		u.Path = strings.TrimSuffix(hub.Path, "/") + "/" + res.Repository + "/resolve/" + revision + "/" + name
		u.RawPath = strings.Replace(u.EscapedPath(), "/resolve/"+revision, "/resolve/"+url.PathEscape(revision), 1)
		return &u
	}
	var files []api.File
	for _, name := range res.Filenames {
		place := path.Join(artifacts, res.Repository, name)
		if place != artifacts+"/"+res.Repository+"/"+name {
			return nil, refuse("bad_request", "%q in %q is not a plain file name", name, res.Repository)
		}
		d := &download{Bridge: b, url: locate(name), token: cmp.Or(res.Token, b.Token)}
		l, err := d.list(ctx)
		if err != nil {
			return nil, err
		}
		if isHex(l.commit, sha1.Size) {
			b.commits.LoadOrStore(branch, l.commit)
			d.url = locate(name)
		}
		file, err := b.Create(place, 0o644, func(f *os.File) error {
			if l.sum == "" || b.Disk > 0 && l.size > b.Disk {
				return d.complete(ctx, f)
			}
			return d.throughStore(ctx, l, f)
		})
		if err != nil {
			return nil, err
		}
		if commit, ok := b.commits.Load(branch); ok {
			file.Commit = commit.(string)
		}
		files = append(files, file)
	}
	return files, nil
}

// list also shows that the token may read the file, before the store gives it out.
func (d *download) list(ctx context.Context) (l listing, err error) {
	err = persist(ctx, func() (bool, error) {
		ctx, cancel := context.WithTimeout(ctx, silence)
		defer cancel()
		resp, err := d.request(ctx, http.MethodHead, http.Header{"Accept-Encoding": {"identity"}})
		if err != nil {
			return false, err
		}
		header, prefix := resp.Header, "X-Linked-"
		l.commit, l.size = header.Get("X-Repo-Commit"), resp.ContentLength
		if resp.StatusCode == http.StatusOK && header.Get(prefix+"Etag") == "" {
			prefix = ""
		} else if size, err := strconv.ParseInt(header.Get(prefix+"Size"), 10, 64); err == nil || resp.StatusCode != http.StatusOK {
			l.size = size
		}
		// Any web server sends an etag, but only a hub names the commit too.
		if sum := strings.Trim(header.Get(prefix+"Etag"), `W/"`); l.commit != "" && l.size > 0 && (isHex(sum, sha256.Size) || isHex(sum, sha1.Size)) {
			l.sum = sum
		}
		return false, resp.Body.Close()
	})
	return l, err
}

func isHex(text string, bytes int) bool {
	raw, err := hex.DecodeString(text)
	return err == nil && len(raw) == bytes
}

func (d *download) throughStore(ctx context.Context, l listing, into *os.File) error {
	name, fetched := "hub "+l.sum, false
	err := d.Blobs.Copy(ctx, d.Owner, name, l.size, into, func(f *os.File) error {
		fetched = true
		return d.completeListed(ctx, l, f)
	})
	if err != nil || fetched || l.matches(into) {
		return err
	}
	_ = d.Blobs.Discard(d.Owner, name) // it is checked again next time
	return d.completeListed(ctx, l, into)
}

// completeListed goes on from whatever f holds, and starts again if that proves wrong.
func (d *download) completeListed(ctx context.Context, l listing, f *os.File) error {
	d.resumable = true
	for {
		kept, err := f.Seek(0, io.SeekEnd)
		if err == nil && kept < l.size {
			err = d.complete(ctx, f)
		}
		if err != nil || l.matches(f) {
			return err
		}
		if err := f.Truncate(0); err != nil || kept == 0 {
			return errors.Join(err, refuse("unavailable", "%s does not match the checksum that the hub gives for it", d))
		}
	}
}

func (l listing) matches(f *os.File) bool {
	var h hash.Hash
	if h = sha256.New(); isHex(l.sum, sha1.Size) {
		h = sha1.New() //nolint:gosec // as above
		fmt.Fprintf(h, "blob %d\x00", l.size)
	}
	_, err := io.Copy(h, io.NewSectionReader(f, 0, l.size+1))
	return err == nil && strings.EqualFold(hex.EncodeToString(h.Sum(nil)), l.sum)
}
