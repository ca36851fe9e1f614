package round

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A run without slices is on its trainers' own data, and learns its length from
// their first reports. They all have the same rows, unless the run is private.
// Then each worker is a site, with rows that nobody else can take over.

// These keep every count of rows far below what JSON's numbers can hold.
const maxOwnRows, maxOwnEpochs, maxOwnBatch = 1 << 32, 1_000_000, 1 << 24

// ownData enters the trainers' own rows in the ledger.
type ownData struct {
	*roster
	schedule *schedule
	books    *books
	tuner    *tuner
	recovery *recovery
	opened   map[string]bool // the sites that have reported theirs
}

// takeData opens the ledger for a trainer's data, or says why it cannot have a part.
func (d *ownData) takeData(t *trainer, own *bridge.OwnData) error {
	if !d.cfg.Training.Own {
		return nil
	}
	length, err := d.lengthOf(own)
	if err != nil {
		return err
	}
	s, first := d.schedule, !d.opened[t.carry.Site]
	if d.cfg.Private && s.trained() {
		return nil // it comes too late to train, but it can score
	}
	if err := s.ledger.Open(t.carry.Site, length, first && s.ledger.Assigned() == 0); err != nil {
		return fmt.Errorf("%w; %s", err, d.ownAdvice())
	}
	if len(d.opened) == 0 {
		if d.cfg.Auto.Length && d.books.tally.Tuning.Samples == 0 {
			d.cfg.SamplesPerRound = max(d.cfg.SamplesPerRound/d.cfg.Training.BatchSize*own.BatchSize, int64(d.cfg.Training.Fragments))
		}
		d.cfg.Training.BatchSize = own.BatchSize
	}
	d.opened[t.carry.Site], t.batch = true, own.BatchSize
	d.reorderAll()
	return nil
}

func (d *ownData) ownAdvice() string {
	if d.cfg.Private {
		return "a site's rows must stay as they were when the job began, so restore them, or run the job anew"
	}
	return "give every worker the same data, or set data.private to have each train on its own"
}

func (d *ownData) lengthOf(own *bridge.OwnData) (ledger.Length, error) {
	switch {
	case own == nil:
		return ledger.Length{}, errors.New("it brings no data of its own, and the job has no data.dataset; set one, or upgrade hypha_bridge there")
	case own.Rows < 1 || own.Rows > maxOwnRows || own.BatchSize < 1 || own.BatchSize > maxOwnBatch || own.Epochs < 0 || own.Epochs > maxOwnEpochs:
		return ledger.Length{}, fmt.Errorf("it has %d epochs of %d rows, in batches of %d; the limits are %d, %d and %d", own.Epochs, own.Rows, own.BatchSize, maxOwnEpochs, int64(maxOwnRows), maxOwnBatch)
	case own.Epochs > 0 && d.cfg.Epochs > 1 && own.Epochs != d.cfg.Epochs:
		return ledger.Length{}, fmt.Errorf("its script trains for %d epochs, and data.epochs is %d; remove data.epochs", own.Epochs, d.cfg.Epochs)
	}
	length := ledger.Length{Rows: own.Rows, Epochs: cmp.Or(own.Epochs, d.cfg.Epochs), Limit: own.Limit, Digest: fmt.Sprintf("%.64s", own.Digest)}
	if own.DropLast || d.cfg.DropLast {
		if length.Dropped = own.Rows % own.BatchSize; length.Dropped == own.Rows {
			return length, fmt.Errorf("its %d rows do not fill a batch of %d, and drop_last leaves none; lower the batch size", own.Rows, own.BatchSize)
		}
	}
	return length, nil
}

// rowsOf returns the length of each slice. With drop_last an epoch is whole
// batches, and which rows it leaves out follows each slice's shuffle.
func rowsOf(cfg Config) ([]int64, error) {
	rows, total := make([]int64, len(cfg.Slices)), int64(0)
	for i, s := range cfg.Slices {
		rows[i], total = s.Rows, total+s.Rows
	}
	if !cfg.DropLast || total == 0 {
		return rows, nil
	}
	extra := total % cfg.Training.BatchSize
	if extra == total {
		return nil, fmt.Errorf("the dataset's %d rows do not fill a batch, and data.drop_last leaves none; lower data.batch_size", total)
	}
	for ; extra > 0; extra-- {
		rows[slices.Index(rows, slices.Max(rows))]--
	}
	return rows, nil
}

// whole rounds a quota up to whole batches, if the trainer must get no others.
func (s *schedule) whole(t *trainer, quota int64) int64 {
	if !s.cfg.Training.Own && !s.cfg.DropLast {
		return quota
	}
	batch := cmp.Or(t.batch, s.cfg.Training.BatchSize)
	return (quota + batch - 1) / batch * batch
}

// dealBySite has each site do the same part of its remaining rows. So its weight
// in every round follows its rows, and all end together, whatever their speeds.
func (s *schedule) dealBySite(t *turn, held int64) {
	left, shares := make([]int64, len(t.parts)), make([]int64, len(t.parts))
	var all int64
	for i, p := range t.parts {
		if !p.trainer.draining && p.trainer.batch > 0 {
			left[i] = p.lot.Rows + s.ledger.AvailableAt(p.lot.Site)
			all += left[i]
		}
	}
	if size := s.target(t.number, held); size >= all {
		shares = left
	} else if size > 0 {
		for i, p := range t.parts {
			batch := max(p.trainer.batch, 1)
			shares[i] = int64(math.Round(float64(size)/float64(all)*float64(left[i])/float64(batch))) * batch
		}
		largest := slices.Index(left, slices.Max(left))
		shares[largest] = max(shares[largest], 1)
	}
	s.apply(t.parts, shares)
	t.total = 0
	for _, p := range t.parts {
		t.total += p.quota
	}
}

// forgoLostSites ends a private run without the sites that are gone, once the others are done.
func (d *ownData) forgoLostSites() {
	l := d.schedule.ledger
	if !d.cfg.Private || d.paused() || d.recovery.absent || l.Available()+l.Assigned() > 0 || l.Used() == 0 ||
		slices.ContainsFunc(d.trainers, func(t *trainer) bool { return t.phase == building }) {
		return
	}
	forgone := l.Forgo()
	for _, site := range slices.Sorted(maps.Keys(forgone)) {
		d.note("site %s has not come back, so the job ends without its last %d samples", site, forgone[site])
		d.tuner.warn("it ends without some samples of a lost site; to wait for every site, leave workers.min unset")
	}
}
