package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
)

const (
	maxRedirects = 10
	silence      = time.Minute
	// A download fails after maxSetbacks requests in a row that brought nothing,
	// or if the server asks it to wait for longer than maxWait.
	maxSetbacks = 5
	maxWait     = 5 * time.Minute
	firstWait   = 250 * time.Millisecond
)

// A download is a file on a web server. An error names no more of its URL than
// the host and path, since the rest may hold a secret.
type download struct {
	*Bridge
	url   *url.URL
	token string
	// resumable says that a part of the file is still good in the next request: it
	// will be verified, or the server can tell by etag whether it has changed.
	resumable bool
	etag      string
}

// A setback is a failure that is worth another request.
type setback struct {
	error
	wait time.Duration // as long as the server asked for
}

func (s setback) Unwrap() error { return s.error }

// persist calls try until it meets no setback, or too many without progress.
func persist(ctx context.Context, try func() (progress bool, err error)) error {
	for failures := 0; ; failures++ {
		progress, err := try()
		if progress {
			failures = 0
		}
		s, again := errors.AsType[setback](err)
		if !again || failures == maxSetbacks-1 || s.wait > maxWait || !wait.Sleep(ctx, max(s.wait, firstWait<<failures)) {
			return err
		}
	}
}

// complete adds what f lacks of the file.
func (d *download) complete(ctx context.Context, f *os.File) error {
	var furthest int64
	return persist(ctx, func() (bool, error) {
		err := d.extend(ctx, f)
		size, _ := f.Seek(0, io.SeekEnd) // a failure counts as no progress
		progress := size > furthest
		furthest = max(furthest, size)
		return progress, err
	})
}

func (d *download) extend(ctx context.Context, f *os.File) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	quiet := time.AfterFunc(silence, func() { cancel(fmt.Errorf("%s was silent for %v", d.url.Host, silence)) })
	defer quiet.Stop()

	at, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	header := http.Header{"Accept-Encoding": {"identity"}}
	if at > 0 && (d.resumable || d.etag != "") {
		if header.Set("Range", fmt.Sprintf("bytes=%d-", at)); !d.resumable {
			header.Set("If-Range", d.etag)
		}
	}
	resp, err := d.request(ctx, http.MethodGet, header)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusOK {
		at, d.etag = 0, resp.Header.Get("ETag")
	} else if !strings.HasPrefix(resp.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", at)) {
		return refuse("unavailable", "%s: the server answered %s, with bytes that were not asked for", d, http.StatusText(resp.StatusCode))
	}
	if err := f.Truncate(at); err != nil {
		return err
	}
	left := max(resp.ContentLength, 0)
	d.Meter.Left.Add(left)
	defer func() { d.Meter.Left.Add(-left) }()
	for chunk := make([]byte, 64<<10); d.Disk == 0 || at+left <= d.Disk; quiet.Reset(silence) {
		n, readErr := resp.Body.Read(chunk)
		if _, err := f.WriteAt(chunk[:n], at); err != nil {
			return err
		}
		d.Meter.Moved.Add(int64(n))
		d.Meter.Left.Add(-min(int64(n), left))
		at, left = at+int64(n), max(left-int64(n), 0)
		if errors.Is(readErr, io.EOF) && (d.Disk == 0 || at <= d.Disk) {
			return nil
		} else if readErr != nil && !errors.Is(readErr, io.EOF) {
			return setback{error: fmt.Errorf("%s: %w", d, readErr)}
		}
	}
	return refuse("forbidden", "%s is larger than this worker's task_disk, %d bytes", d, d.Disk)
}

func (d *download) String() string { return d.url.Host + d.url.Path }

// request follows redirects to allowed hosts. HEAD asks what the first host knows
// of the file, and so follows none to another.
func (d *download) request(ctx context.Context, method string, header http.Header) (*http.Response, error) {
	if err := d.Hosts.check(d.url); err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, method, d.url.String(), nil)
	if err != nil {
		return nil, refuse("bad_request", "the URL is malformed")
	}
	if req.Header, req.Close = header, true; d.token != "" {
		header.Set("Authorization", "Bearer "+d.token)
	}
	client := http.Client{CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return errors.New("too many redirects")
		}
		if next.URL.Host != d.url.Host {
			if next.Header.Del("Authorization"); method == http.MethodHead {
				return http.ErrUseLastResponse
			}
		}
		return d.Hosts.check(next.URL)
	}}
	resp, err := client.Do(req)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d, errors.Unwrap(err))
	}
	code := resp.StatusCode
	// A plain mirror may know no HEAD. Its answer then says nothing of the file.
	if code/100 == 2 || method == http.MethodHead && (code/100 == 3 || code == http.StatusMethodNotAllowed || code == http.StatusNotImplemented) {
		return resp, nil
	}
	resp.Body.Close()
	answer := fmt.Sprintf("%s: the server answered %d %s", d, code, http.StatusText(code))
	switch {
	case code == http.StatusUnauthorized || code == http.StatusForbidden:
		return nil, refuse("forbidden", "access was refused to %s; a private or gated model needs a token that may read it, such as HF_TOKEN in the worker's task_env", answer)
	case code/100 == 4 && code != http.StatusTooManyRequests:
		return nil, refuse("not_found", "%s", answer)
	}
	return nil, setback{refuse("unavailable", "%s", answer), retryAfter(resp.Header.Get("Retry-After"))}
}

func retryAfter(text string) time.Duration {
	if when, err := http.ParseTime(text); err == nil {
		return time.Until(when)
	}
	seconds, _ := strconv.ParseUint(text, 10, 31) // anything else asks for no wait
	return time.Duration(seconds) * time.Second
}
