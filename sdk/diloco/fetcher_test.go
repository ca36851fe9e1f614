package diloco

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// folderBridge answers a fetch with an empty file, named by the digest, in
// this folder. A digest that starts with "stalled" never arrives.
type folderBridge string

func (dir folderBridge) RoundTrip(r *http.Request) (*http.Response, error) {
	var resource bridge.Resource
	if err := json.NewDecoder(r.Body).Decode(&resource); err != nil {
		return nil, err
	}
	name := resource.Blob.Digest
	if strings.HasPrefix(name, "stalled") {
		<-r.Context().Done()
		return nil, r.Context().Err()
	}
	w := httptest.NewRecorder()
	fmt.Fprintf(w, `[{"path": %q}]`, name)
	return w.Result(), os.WriteFile(filepath.Join(string(dir), name), nil, 0o600)
}

func startFetcher(t *testing.T) *fetcher {
	dir := t.TempDir()
	ctx, stop := context.WithCancel(bridge.WithTransport(t.Context(), folderBridge(dir)))
	f := newFetcher(ctx, bridge.Dial(ctx, ""), dir, func() {})
	t.Cleanup(func() {
		stop()
		f.close()
	})
	return f
}

func TestCacheKeepsWantedSlicesAndTheLatestOthersThatFit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := startFetcher(t)
		f.cache = 25
		for _, name := range []string{"a", "b", "c", "a", "d"} {
			f.want([]bridge.Blob{{Digest: name, Size: 10, Dataset: true}, {Digest: "huge", Size: 1000, Dataset: true}})
			synctest.Wait()
		}
		entries, err := os.ReadDir(f.dir)
		var got []string
		for _, e := range entries {
			got = append(got, e.Name())
		}
		if want := []string{"a", "c", "d", "huge"}; err != nil || !slices.Equal(got, want) {
			t.Errorf("the folder holds %v, want %v: %v", got, want, err)
		}
	})
}

func TestUpdateDoesNotQueueBehindSlices(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := startFetcher(t)
		var blobs []bridge.Blob
		for i := range 2 * otherLane {
			blobs = append(blobs, bridge.Blob{Digest: fmt.Sprint("stalled", i), Dataset: true})
		}
		f.want(blobs)
		synctest.Wait()
		update := bridge.Blob{Digest: "update"}
		f.want(append(blobs, update))
		if synctest.Wait(); !f.has(update) {
			t.Error("it has not arrived")
		}
	})
}
