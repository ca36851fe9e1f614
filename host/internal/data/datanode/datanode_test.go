package datanode

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// write makes a dataset of one slice with that many rows, and returns the slice's path.
func write(t *testing.T, root, name string, rows int) string {
	var file bytes.Buffer
	w, err := safetensors.NewWriter(&file, []safetensors.Info{{Name: "inputs", DType: "U8", Shape: []int{rows}}}, nil)
	require.NoError(t, err)
	_, err = w.Write(make([]byte, rows))
	require.NoError(t, err)
	require.NoError(t, w.Close())
	path := filepath.Join(root, name, "train.safetensors")
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, file.Bytes(), 0o600))
	return path
}

func simulate(t *testing.T, test func(*testing.T, Config)) {
	synctest.Test(t, func(t *testing.T) {
		n := nettest.Start(t, network.Config{Options: nettest.NewSim(t).Options(0, nettest.Link{})})
		d, err := dht.New(n.Host())
		require.NoError(t, err)
		t.Cleanup(func() { d.Close() })
		test(t, Config{Root: t.TempDir(), Dir: t.TempDir(), Catalog: catalog.Catalog{DHT: d, Network: n, Now: time.Now}, Logger: slog.New(slog.DiscardHandler)})
	})
}

func start(t *testing.T, c Config) *Node {
	n, err := Start(c)
	require.NoError(t, err)
	t.Cleanup(n.Close)
	return n
}

// announced returns the rows of each dataset, once a node has had time to look.
func announced(t *testing.T, c Config) map[string]int64 {
	time.Sleep(2 * rescan)
	listings, err := c.Catalog.List(t.Context())
	require.NoError(t, err)
	rows := map[string]int64{}
	for _, l := range listings {
		rows[l.Name] = l.Rows
	}
	return rows
}

func TestAnnouncementsFollowTheFolder(t *testing.T) {
	simulate(t, func(t *testing.T, c Config) {
		write(t, c.Root, "a", 3)
		write(t, c.Root, ".hidden", 3)
		n := start(t, c)
		require.Equal(t, map[string]int64{"a": 3}, announced(t, c))
		write(t, c.Root, "a", 4)
		write(t, c.Root, "b", 5)
		require.Equal(t, map[string]int64{"a": 4, "b": 5}, announced(t, c))
		require.NoError(t, os.RemoveAll(filepath.Join(c.Root, "a")))
		time.Sleep(2 * catalog.Lifetime)
		require.Equal(t, map[string]int64{"b": 5}, announced(t, c))
		n.Close()
		require.Empty(t, announced(t, c))
	})
}

func TestASliceOpensOnlyUnderItsOwnDatasetsDigest(t *testing.T) {
	simulate(t, func(t *testing.T, c Config) {
		want, err := os.ReadFile(write(t, c.Root, "a", 3))
		require.NoError(t, err)
		write(t, c.Root, "b", 4)
		n := start(t, c)
		a, err := dataset.Open(filepath.Join(c.Root, "a"))
		require.NoError(t, err)
		slice := a.Manifest.Train[0].Digest
		for digest, want := range map[string][]byte{slice: want, a.Manifest.Digest(): a.Manifest.Encode()} {
			f, err := n.Open(a.Manifest.Digest(), digest)
			require.NoError(t, err)
			got, err := io.ReadAll(f)
			require.NoError(t, errors.Join(err, f.Close()))
			require.Equal(t, want, got)
		}
		for _, scope := range []string{"", slice, n.listings()[1].Digest} {
			_, err = n.Open(scope, slice)
			require.ErrorIs(t, err, fs.ErrNotExist)
		}
	})
}

func TestADamagedDatasetIsNamedAndServedOnceMended(t *testing.T) {
	simulate(t, func(t *testing.T, c Config) {
		write(t, c.Root, "good", 3)
		require.NoError(t, os.Truncate(write(t, c.Root, "cut", 9), 20))
		n := start(t, c)
		require.Equal(t, map[string]int64{"good": 3}, announced(t, c))
		require.Len(t, n.Problems(), 1)
		require.Regexp(t, `dataset "cut" is not served: .*train.safetensors`, n.Problems()[0])
		write(t, c.Root, "cut", 9)
		require.Equal(t, map[string]int64{"good": 3, "cut": 9}, announced(t, c))
		require.Empty(t, n.Problems())
	})
}

func TestAWrongFolderStopsTheStart(t *testing.T) {
	slice := write(t, t.TempDir(), "a", 3)
	_, err := Start(Config{Root: filepath.Dir(slice)})
	require.ErrorContains(t, err, "is itself a dataset; name the folder above it")
	_, err = Start(Config{Root: filepath.Join(t.TempDir(), "absent")})
	require.ErrorContains(t, err, "one subfolder for each dataset")
	require.NoError(t, os.Truncate(slice, 20))
	_, err = Start(Config{Dir: t.TempDir(), Extra: map[string]string{"a": filepath.Dir(slice)}})
	require.ErrorContains(t, err, "train.safetensors")
}
