package bridge

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"net/http"
)

// A Resource names something to fetch. Its Type says which fields count.
type Resource struct {
	Type string `json:"type"` // "uri", "huggingface", "scheduler" or "blob"

	Value string `json:"value,omitempty"` // uri

	Repository string   `json:"repository,omitempty"` // huggingface
	Filenames  []string `json:"filenames,omitempty"`
	Revision   string   `json:"revision,omitempty"`
	Token      string   `json:"token,omitempty"`

	// The type "scheduler" fetches the slices that the task has been assigned.
	Peer    string `json:"peer,omitempty"`
	Dataset string `json:"dataset,omitempty"`

	Blob *Blob `json:"blob,omitempty"` // blob
}

// A File is one that the bridge put in the work folder. It is the task's to
// delete.
type File struct {
	Path string `json:"path"`
	Size int64  `json:"size"`
	From string `json:"from_peer,omitempty"`
	// Commit is the revision that a file from a hub belongs to, if the hub says.
	Commit string `json:"commit,omitempty"`
}

// Fetch brings a resource into the folder "artifacts".
func (c *Client) Fetch(ctx context.Context, r Resource) ([]File, error) {
	var files []File
	err := c.call(ctx, http.MethodPost, "/resources/fetch", r, &files)
	return files, err
}

// FetchBlob fetches b into a new file, which must not be written to, and
// returns its path. It fails when none of b's peers delivers; a newer order
// may name others.
func (c *Client) FetchBlob(ctx context.Context, b Blob) (string, error) {
	files, err := c.Fetch(ctx, Resource{Type: "blob", Blob: &b})
	if err != nil {
		return "", err
	}
	if len(files) != 1 {
		return "", errors.New("job bridge: a blob is one file")
	}
	return files[0].Path, nil
}

// A Delivery says which of the named peers get a file.
type Delivery string

// The ways to deliver a file.
const (
	All    Delivery = "All"
	One    Delivery = "One"    // the first that takes it
	Random Delivery = "Random" // one, tried in random order
)

func peersResource(peers []string, how Delivery) map[string]any {
	return map[string]any{"type": "peers", "peers": peers, "strategy": map[string]Delivery{"type": how}}
}

// Send delivers the file at path to the job's tasks on peers, or on all its
// other peers if none is named. It returns once their hosts hold the file.
func (c *Client) Send(ctx context.Context, path string, how Delivery, peers ...string) error {
	body := map[string]any{"resource": peersResource(peers, how), "path": path}
	return c.call(ctx, http.MethodPost, "/resources/send", body, nil)
}

// Receive puts the files that peers send into the folder dir, and yields each.
// With no peers named, it takes files from all. It ends after an error.
func (c *Client) Receive(ctx context.Context, dir string, peers ...string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		body := map[string]any{"resource": peersResource(peers, All), "path": dir}
		events, err := c.open(ctx, http.MethodPost, "/resources/receive", body)
		if err != nil {
			yield(File{}, err)
			return
		}
		defer events.Close()
		lines := bufio.NewScanner(events)
		for lines.Scan() {
			data, ok := bytes.CutPrefix(lines.Bytes(), []byte("data: "))
			if !ok {
				continue
			}
			var f File
			err := json.Unmarshal(data, &f)
			if !yield(f, err) || err != nil {
				return
			}
		}
		if err = lines.Err(); err == nil {
			err = io.ErrUnexpectedEOF
		}
		yield(File{}, err)
	}
}
