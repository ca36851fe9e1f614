package prepare

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"math"
	"slices"

	"github.com/zeebo/blake3"
	"golang.org/x/sync/errgroup"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	sliceSize = 4 << 20
	// minSlices lets trainers share even a small dataset without each fetching all of it.
	minSlices = 8
	// slicesAtOnce are completed, hashed and stored while the next is filled.
	slicesAtOnce = 4
)

// write stores the shuffled rows as slices, and completes the manifest.
func (p *preparation) write() error {
	from, held := p.rows[test], int64(0)
	if n := p.rows[train].len; from.len == 0 && p.Holdout > 0 && p.manifest.Kind != dataset.KindText {
		if n < 2 {
			return fmt.Errorf("%s has only one row, so none can be held out", p.Source)
		}
		from, held = p.rows[train], min(max(int64(math.Round(p.Holdout*float64(n))), 1), n-1)
	}
	if p.table != nil {
		if err := p.table.settle(held); err != nil {
			return err
		}
	} else if p.wantsScaling(p.moments) {
		p.manifest.Scaling = p.moments.scaling()
	}
	if p.filled > 0 {
		p.notef("filled %d missing values with %v", p.filled, *p.Fill)
	}

	p.manifest.Version = dataset.Version
	p.manifest.Tensors = []dataset.Tensor{p.inputs}
	w := &sliceWriter{preparation: p, total: p.rows[train].len + p.rows[test].len, began: float64(p.reported) / progressSteps}
	if p.labelled {
		var err error
		// Images are classified, whatever numbers their folders have.
		if w.coding, err = p.labels.settle(p.Regression, p.inputs.DType != safetensors.U8, p.notef); err != nil {
			return fmt.Errorf("%s: %w", p.Source, err)
		}
		p.manifest.Classes = w.coding.classes
		p.manifest.Tensors = append(p.manifest.Tensors, dataset.Tensor{Name: "labels", DType: w.coding.dtype(), Shape: []int{}})
	}

	var err error
	testRows, trainRows := make([]int64, len(w.coding.classes)), make([]int64, len(w.coding.classes))
	w.classRows = testRows
	p.manifest.Test, err = w.writeSplit("test/test", from, cmp.Or(held, from.len), 1)
	if err == nil {
		w.classRows = trainRows
		p.manifest.Train, err = w.writeSplit("train", p.rows[train], p.rows[train].len, minSlices)
	}
	if p.Counted != nil {
		p.Counted(trainRows, testRows)
	}
	return err
}

type sliceWriter struct {
	*preparation
	coding         labelCoding
	classRows      []int64 // in the split that is being written
	written, total int64
	began          float64 // the share of the progress that reading has made
}

// A draft is a slice's file. Pictures are decoded into it after it is filled.
type draft struct {
	data, inputs []byte
	pictures     []*picture
}

// writeSplit spreads n rows evenly over slices. Its error is that of the first
// slice to have one.
func (w *sliceWriter) writeSplit(prefix string, from *shuffler, n, atLeast int64) ([]dataset.Slice, error) {
	if n == 0 {
		return nil, nil
	}
	perSlice := int64(max(sliceSize/(int(w.inputs.Info(1).Size())+w.labelSize()), 1))
	split := make([]dataset.Slice, max((n+perSlice-1)/perSlice, min(atLeast, n)))
	errs := make([]error, len(split))
	saves, saving := errgroup.WithContext(w.ctx)
	saves.SetLimit(slicesAtOnce)
	spare := make(chan *draft, slicesAtOnce+1)
	for range cap(spare) {
		spare <- new(draft)
	}
	for i := 0; i < len(split) && saving.Err() == nil; i++ {
		rows, d := n/int64(len(split)-i), <-spare
		n -= rows
		if errs[i] = w.fill(d, from, rows); errs[i] != nil {
			break
		}
		split[i] = dataset.Slice{File: fmt.Sprintf("%s-%05d.safetensors", prefix, i), Rows: rows, Size: int64(len(d.data))}
		saves.Go(func() error {
			errs[i] = w.save(d, &split[i])
			spare <- d
			return errs[i]
		})
		w.written += rows
		w.progress(w.began + (0.99-w.began)*float64(w.written)/float64(w.total))
	}
	_ = saves.Wait() // errs has it
	return split, cmp.Or(w.ctx.Err(), cmp.Or(errs...))
}

func (w *sliceWriter) save(d *draft, s *dataset.Slice) error {
	if w.album != nil {
		if err := w.album.decodeInto(d.inputs, d.pictures); err != nil {
			return err
		}
	}
	sum := blake3.Sum256(d.data)
	s.Digest = hex.EncodeToString(sum[:])
	return w.stage.write(s.File, d.data)
}

// fill makes d a SafeTensors file of the next rows.
func (w *sliceWriter) fill(d *draft, from *shuffler, rows int64) error {
	// Labels go first: no element is wider, so both tensors are aligned.
	var infos []safetensors.Info
	var size int
	for _, t := range slices.Backward(w.manifest.Tensors) {
		infos = append(infos, t.Info(rows))
		size += int(t.Info(rows).Size())
	}
	var header bytes.Buffer
	if _, err := safetensors.NewWriter(&header, infos, nil); err != nil {
		return err
	}
	if size += header.Len(); size > cap(d.data) {
		d.data = make([]byte, size+size/16) // later slices may have a row more
	}
	d.data, d.pictures = d.data[:size], d.pictures[:0]
	labels := d.data[:copy(d.data, header.Bytes())]
	d.inputs = d.data[int64(len(d.data))-w.inputs.Info(rows).Size():]

	record := make([]byte, from.size)
	read, width := from.size-w.labelSize(), int(w.inputs.Info(1).Size())
	for row := range slices.Chunk(d.inputs, width) {
		if err := from.next(record); err != nil {
			return err
		}
		if w.album != nil {
			d.pictures = append(d.pictures, w.album.at(record))
		} else if w.table != nil {
			w.table.encode(row, record)
		} else if copy(row, record); w.manifest.Scaling != nil {
			standardize(row, w.manifest.Scaling)
		}
		if w.labelled {
			labels = w.coding.append(labels, getLabel(record[read:]), w.classRows)
		}
	}
	return nil
}
