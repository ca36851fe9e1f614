package blobs

import (
	"errors"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

type fixture struct {
	*Store
	t       *testing.T
	fetched atomic.Int64 // bytes
}

func open(t *testing.T, dir string, limit int64) *fixture {
	s, err := Open(dir, limit)
	require.NoError(t, err)
	s.reserve = 0 // the disk of the machine under test may be nearly full
	return &fixture{Store: s, t: t}
}

// get copies a file that holds its own name, during whose fetch meanwhile runs.
func (s *fixture) get(owner, name string, meanwhile ...func() error) error {
	dst, err := os.CreateTemp(s.t.TempDir(), "")
	require.NoError(s.t, err)
	defer dst.Close()
	err = s.Copy(s.t.Context(), owner, name, int64(len(name)), dst, func(f *os.File) error {
		for at, _ := f.Seek(0, io.SeekEnd); at < int64(len(name)); at++ {
			if at == 2 && meanwhile != nil {
				if err := meanwhile[0](); err != nil {
					return err
				}
			}
			_, _ = f.WriteString(name[at : at+1])
			s.fetched.Add(1)
		}
		return nil
	})
	if got, _ := os.ReadFile(dst.Name()); err == nil {
		require.Equal(s.t, name, string(got))
		_, _ = dst.WriteAt([]byte("!"), 0) // as a task may
	}
	return err
}

func (s *fixture) has(name string) bool {
	f, err := s.Open("lab", name)
	return err == nil && f.Close() == nil
}

func TestAFileIsFetchedOnceForEachOwnerEvenAcrossARestart(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, 100)
	require.Error(t, s.get("lab", "model", func() error { return errors.New("cut") }))
	require.False(t, s.has("model"))
	s = open(t, dir, 100)
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() { require.NoError(t, s.get("lab", "model")) })
	}
	all.Wait()
	require.EqualValues(t, 3, s.fetched.Load())
	require.NoError(t, s.get("another", "model"))
	require.EqualValues(t, 8, s.fetched.Load())
}

func TestTheLeastRecentlyUsedMakeRoomButNeverOneInUse(t *testing.T) {
	s := open(t, t.TempDir(), 8)
	for _, name := range []string{"aaaa", "bbbb", "aaaa", "cccc", strings.Repeat("x", 9)} {
		require.NoError(t, s.get("lab", name))
	}
	require.Equal(t, []bool{true, false, true}, []bool{s.has("aaaa"), s.has("bbbb"), s.has("cccc")})
	require.NoError(t, s.get("lab", "dddddd", func() error { return s.get("lab", "eeee") }))
	require.Equal(t, []bool{true, false}, []bool{s.has("dddddd"), s.has("eeee")})
}

func TestTheDisksReserveIsLeftFree(t *testing.T) {
	s := open(t, t.TempDir(), 100)
	s.reserve = 1
	require.NoError(t, s.get("lab", "model"))
	require.False(t, s.has("model"))
}
