package prepare

import (
	"bufio"
	"io"
	"math/bits"
	"math/rand/v2"
	"os"
)

// runSize is how many bytes of rows are shuffled in memory at once.
const runSize = 16 << 20

// A shuffler takes records of one size and gives them back in an order drawn
// evenly from all orders. It shuffles a run at a time and spills it to disk.
// Each record then comes from a run chosen in proportion to what it has left.
type shuffler struct {
	len     int64 // records not yet given back
	size    int
	perRun  int
	source  *rand.PCG
	rng     *rand.Rand
	scratch func() (*os.File, error)

	run    []byte
	spill  *os.File
	counts []int64 // of the records in each spilled run

	runs []*bufio.Reader
	left tally
	mark rand.PCG // the source as it was before the first record was given back
}

func newShuffler(size int, seed, stream uint64, scratch func() (*os.File, error)) *shuffler {
	source := rand.NewPCG(seed, stream)
	return &shuffler{size: size, perRun: max(runSize/size, 1), source: source, rng: rand.New(source), scratch: scratch}
}

// add returns room for one more record, to be filled before the next call.
func (s *shuffler) add() ([]byte, error) {
	if s.run == nil {
		s.run = make([]byte, 0, s.perRun*s.size)
	}
	if len(s.run) == cap(s.run) {
		if err := s.spillRun(); err != nil {
			return nil, err
		}
	}
	s.len++
	s.run = s.run[:len(s.run)+s.size]
	return s.run[len(s.run)-s.size:], nil
}

func (s *shuffler) spillRun() (err error) {
	if s.spill == nil {
		if s.spill, err = s.scratch(); err != nil {
			return err
		}
	}
	order := make([]int32, len(s.run)/s.size)
	for i := range order {
		j := s.rng.IntN(i + 1)
		order[i], order[j] = order[j], int32(i)
	}
	w := bufio.NewWriterSize(s.spill, 256<<10)
	for _, i := range order {
		_, _ = w.Write(s.run[int(i)*s.size:][:s.size]) // Flush reports a failure
	}
	s.counts, s.run = append(s.counts, int64(len(order))), s.run[:0]
	return w.Flush()
}

// next fills record with the next one. Nothing can be added afterwards.
func (s *shuffler) next(record []byte) error {
	if s.runs == nil {
		if err := s.spillRun(); err != nil {
			return err
		}
		s.run, s.mark = nil, *s.source
		s.rewind()
	}
	run := s.left.take(s.rng.Int64N(s.len))
	s.len--
	_, err := io.ReadFull(s.runs[run], record)
	return err
}

// rewind makes next give all the records again, in the same order.
func (s *shuffler) rewind() {
	*s.source, s.left, s.runs, s.len = s.mark, newTally(s.counts), nil, 0
	for _, n := range s.counts {
		run := io.NewSectionReader(s.spill, s.len*int64(s.size), n*int64(s.size))
		s.runs = append(s.runs, bufio.NewReaderSize(run, min(runSize/len(s.counts), 256<<10)))
		s.len += n
	}
}

// A tally is a binary tree of sums in an array, with counts as its leaves.
// It keeps a draw quick when there are thousands of runs.
type tally []int64

func newTally(counts []int64) tally {
	leaves := 1 << bits.Len(uint(len(counts)-1))
	t := make(tally, 2*leaves)
	copy(t[leaves:], counts)
	for i := leaves - 1; i > 0; i-- {
		t[i] = t[2*i] + t[2*i+1]
	}
	return t
}

// take removes the nth of all the items, and returns which count it was in.
func (t tally) take(n int64) int {
	i := 1
	for ; i < len(t)/2; t[i]-- {
		if i *= 2; n >= t[i] {
			n -= t[i]
			i++
		}
	}
	return i - len(t)/2
}
