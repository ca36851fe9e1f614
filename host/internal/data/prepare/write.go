package prepare

import (
	"bytes"
	"cmp"
	"context"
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
	w := &sliceWriter{preparation: p, total: p.rows[train].len + p.rows[test].len}
	if p.labelled {
		var err error
		// Images are classified, whatever numbers their folders have.
		if w.coding, err = p.labels.settle(p.Regression, p.inputs.DType != safetensors.U8, p.notef); err != nil {
			return fmt.Errorf("%s: %w", p.Source, err)
		}
		p.manifest.Classes = w.coding.classes
		p.manifest.Tensors = append(p.manifest.Tensors, dataset.Tensor{Name: "labels", DType: w.coding.dtype(), Shape: []int{}})
	}

	w.saves, w.saving = errgroup.WithContext(p.ctx)
	w.saves.SetLimit(4)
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
	return cmp.Or(w.saves.Wait(), err)
}

type sliceWriter struct {
	*preparation
	coding         labelCoding
	classRows      []int64 // in the split that is being written
	written, total int64
	saves          *errgroup.Group // hashes and stores slices while the next is filled
	saving         context.Context // ends when one of them fails
}

// writeSplit spreads n rows evenly over slices.
func (w *sliceWriter) writeSplit(prefix string, from *shuffler, n, atLeast int64) ([]dataset.Slice, error) {
	if n == 0 {
		return nil, nil
	}
	perSlice := int64(max(sliceSize/(int(w.inputs.Info(1).Size())+w.labelSize()), 1))
	split := make([]dataset.Slice, max((n+perSlice-1)/perSlice, min(atLeast, n)))
	for i := range split {
		if err := w.saving.Err(); err != nil {
			return nil, err
		}
		rows := n / int64(len(split)-i)
		n -= rows
		data, err := w.fill(from, rows)
		if err != nil {
			return nil, err
		}
		s := &split[i]
		*s = dataset.Slice{File: fmt.Sprintf("%s-%05d.safetensors", prefix, i), Rows: rows, Size: int64(len(data))}
		w.saves.Go(func() error {
			sum := blake3.Sum256(data)
			s.Digest = hex.EncodeToString(sum[:])
			return w.stage.write(s.File, data)
		})
		w.written += rows
		w.progress(readingShare + (0.99-readingShare)*float64(w.written)/float64(w.total))
	}
	return split, nil
}

// fill returns a SafeTensors file of the next rows.
func (w *sliceWriter) fill(from *shuffler, rows int64) ([]byte, error) {
	// Labels go first: no element is wider, so both tensors are aligned.
	var infos []safetensors.Info
	var size int64
	for _, t := range slices.Backward(w.manifest.Tensors) {
		infos = append(infos, t.Info(rows))
		size += t.Info(rows).Size()
	}
	var header bytes.Buffer
	if _, err := safetensors.NewWriter(&header, infos, nil); err != nil {
		return nil, err
	}
	data := make([]byte, int64(header.Len())+size)
	labels := data[:copy(data, header.Bytes())]
	inputs := data[int64(len(data))-w.inputs.Info(rows).Size():]

	record := make([]byte, from.size)
	read, width := from.size-w.labelSize(), int(w.inputs.Info(1).Size())
	for range rows {
		if err := from.next(record); err != nil {
			return nil, err
		}
		if w.table != nil {
			w.table.encode(inputs, record)
		} else if copy(inputs, record[:width]); w.manifest.Scaling != nil {
			standardize(inputs, w.manifest.Scaling)
		}
		if inputs = inputs[width:]; w.labelled {
			labels = w.coding.append(labels, getLabel(record[read:]), w.classRows)
		}
	}
	return data, nil
}
