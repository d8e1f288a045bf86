# The paper's experiments, row by row, with its published figures and the search space of every baseline.
# The keys of a row are the fields of `Row` in rows.py. A system's pictures and timed rollout are `shown_steps` long.

systems:
  lorenz63:
    {title: Lorenz63, datamodule: Lorenz63DataModule, shown_steps: 1500, quick_arguments: {n_train: 800}}
  double_scroll:
    {title: Double scroll, datamodule: DoubleScrollDataModule, shown_steps: 600, quick_arguments: {n_train: 800}}
  ks22:
    title: Kuramoto-Sivashinsky, L = 22
    datamodule: KuramotoSivashinskyDataModule
    shown_steps: 1600
    quick_arguments: {n_train: 1500}
  ks200:
    title: Kuramoto-Sivashinsky, L = 200
    datamodule: KuramotoSivashinskyDataModule
    shown_steps: 700
    arguments: {domain_extent: 200.0, n_train: 10000}
    quick_arguments: {n_train: 400}
  shallow_water:
    title: Shallow water
    datamodule: ShallowWaterDataModule
    shown_steps: 100
    arguments: {horizon: 2000}
    quick_arguments: {n_train: 400, num_points: 16}

shared:
  - &esn {input_scaling: 0.5, spectral_radius: 0.1, bias_scaling: 1.0, leak_rate: 1.0, washout: 50}
  - &esn_values
    input_scaling: &input_scalings [0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0]
    spectral_radius: &radii [0.003, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9]
    bias_scaling: [0.0, 0.3, 1.0, 2.0]
    leak_rate: [0.5, 0.75, 1.0]
  - &ngrc {delays: 2, stride: 1, scaling: auto, solver: qr, ridge: 1.0e-8}
  - &ngrc_search {values: {stride: [1, 2, 3], scaling: [auto, none]}}
  - &volterra {target: state, nonlinearity: 0.4, memory: 0.3, washout: 30, ridge: 1.0e-6}
  - &volterra_values
    target: &targets [state, increment]
    nonlinearity: [0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8]
    memory: [0.03, 0.1, 0.3, 0.5, 0.7, 0.9]
  - &mlp {input_scaling: 1.0, hidden_scaling: 1.0, bias_scaling: 1.0, delays: 1, target: state, solver: primal, ridge: 1.0e-8}
  - &mlp_values
    target: *targets
    input_scaling: [0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0]
    hidden_scaling: [0.1, 0.25, 0.5, 1.0, 2.0]
    bias_scaling: [0.0, 0.3, 1.0, 2.0]
    delays: [1, 2, 3]
  # A dense readout of Fourier features is the paper's choice. The paper gives no period, so it is tuned.
  - &fourier {basis: fourier, basis_options: {period: 8.0}, order: 1, target: state, ridge: 1.0e-6}
  - &periods {basis_options: [{period: 3.0}, {period: 4.0}, {period: 8.0}, {period: 16.0}, {period: 32.0}]}

# One table for each system. A row with `peers` also stands for reservoirpy's and resdag's ESNs, on the same terms.
rows:
  lorenz63/KARC: {config: lorenz63, paper: {vpt: 8.152, nrmse: 6.559e-4, dimension: 495}}
  lorenz63/KARC, best: {config: lorenz63_best}
  lorenz63/ESN:
    model: ESN
    peers: true
    settings: {<<: *esn, units: 500, spectral_radius: 0.02, solver: qr, ridge: 1.0e-20}
    search: {values: *esn_values}
    steps: 900
    paper: {vpt: 8.062, nrmse: 1.529e-3, dimension: 500}
  lorenz63/NG-RC:
    model: NGRC
    settings: {<<: *ngrc, order: 2}
    search: *ngrc_search
    steps: 600
    paper: {vpt: 6.658, nrmse: 1.061e-3, dimension: 28}
  lorenz63/NG-RC, high order:
    model: NGRC
    settings: {delays: 1, order: 12, solver: qr, ridge: 1.0e-14}
    search: {values: {order: [4, 6, 8, 10, 12, 14, 16, 18]}}
    steps: 1200

  double_scroll/KARC: {config: double_scroll, paper: {vpt: 16.736, nrmse: 5.293e-4, dimension: 1891}}
  double_scroll/KARC, best: {config: double_scroll_best}
  double_scroll/ESN:
    model: ESN
    peers: true
    settings: {<<: *esn, units: 3000, input_scaling: 2.0, solver: primal, ridge: 1.0e-8}
    search: {values: *esn_values, smaller: {units: 700}, rounds: 2}
    steps: 350
    paper: {vpt: 10.720, nrmse: 2.133e-2, dimension: 3000}
  double_scroll/NG-RC:
    model: NGRC
    settings: {<<: *ngrc, order: [1, 3]}
    search: *ngrc_search
    steps: 175
    paper: {vpt: 0.8, nrmse: 1.587e-1, dimension: 63}

  ks22/KARC: {config: ks22, steps: 1400, paper: {vpt: 11.875, nrmse: 6.301e-4, dimension: 12801}}
  ks22/KARC, best: {config: ks22_best}
  ks22/KARC, dense Fourier:
    model: KARC
    settings: {<<: *fourier, n_basis: 10, delays: 20}
    search: {values: *periods, smaller: {delays: 4}, frames: 10000}
    steps: 900
    paper: {vpt: 11.875, nrmse: 6.301e-4}
  # Reservoirs learn the next state here. With increments, nothing damps the short waves that the data never excite.
  ks22/ESN:
    model: ESN
    peers: true
    settings: {<<: *esn, units: 3000, input_degree: 1, spectral_radius: 0.3, target: state, solver: primal, ridge: 1.0e-6}
    search: {values: {<<: *esn_values, input_degree: [1, 2, 4]}, smaller: {units: 1000}, frames: 6000}
    steps: 500
    paper: {vpt: 2.413, nrmse: 5.581e-2, dimension: 3000}
  ks22/VolterraRC:
    model: VolterraRC
    settings: *volterra
    search: {values: *volterra_values, frames: 2500}
    steps: 300
    frames: 10000
    paper: {vpt: 2.575, nrmse: 1.589e-2, dimension: 40000}
    note: "shrunk to 10,000 frames: all 40,000 need 26 GB"

  ks200/KARC: {config: ks200, paper: {vpt: 9.0}, note: &shrunk "shrunk to 10,000 frames of 80,000"}
  ks200/KARC, best: {config: ks200_best, note: *shrunk}
  ks200/KARC, dense Fourier:
    model: KARC
    settings: {<<: *fourier, n_basis: 6, delays: 8}
    search: {values: *periods, frames: 2500}
    steps: 30
    paper: {vpt: 9.0}
    note: shrunk likewise
  ks200/parallel ESN:
    model: ParallelESN
    settings:
      {<<: *esn, units: 2000, reservoirs: 64, overlap: 9, input_degree: 1, spectral_radius: 0.5, washout: 30,
       target: state, solver: primal, ridge: 1.0e-4}
    search:
      values: {overlap: [6, 9, 12], input_scaling: *input_scalings, spectral_radius: *radii}
      smaller: {units: 400}
      frames: 400
    steps: 250
    paper: {vpt: 7.0}
    note: 64 reservoirs, one shared readout
  ks200/VolterraRC:
    model: VolterraRC
    settings: {<<: *volterra, ridge: 1.0e-4}
    search: {values: *volterra_values, frames: 1500}
    steps: 40

  shallow_water/KARC: {config: shallow_water, steps: 100, paper: {vpt: 40, nrmse: 2.917e-2, dimension: 98305}}
  shallow_water/KARC, best: {config: shallow_water_best}
  shallow_water/ESN:
    model: ESN
    settings:
      {<<: *esn, units: 5000, input_scaling: 0.1, spectral_radius: 0.9, scaling: field, solver: dual, washout: 100,
       target: state, ridge: 1.0e-8}
    search:
      values: {target: *targets, input_scaling: *input_scalings, spectral_radius: *radii}
      smaller: {units: 600}
      frames: 700
    steps: 60
    paper: {vpt: 6, nrmse: 2.223e-1, dimension: 5000}
  shallow_water/VolterraRC:
    model: VolterraRC
    settings: {<<: *volterra, nonlinearity: 0.1, memory: 0.7, washout: 50, scaling: field, ridge: 1.0e-8}
    search: {values: *volterra_values, frames: 700}
    steps: 60
    paper: {vpt: 26, nrmse: 2.335e-2, dimension: 3000}

# A row that is `like` an earlier one takes its keys. With `changes`, it varies that row's tuned settings.
sweeps:
  bases:
    title: Bases
    rows:
      double_scroll/KARC, Fourier: {like: KARC, paper: {vpt: 16.736}}
      double_scroll/KARC, B-spline: {like: KARC, steps: 350, changes: {basis: bspline, basis_options: null, ridge: 1.0e-4}}
      double_scroll/KARC, Chebyshev: {like: KARC, steps: 350, changes: {basis: chebyshev, basis_options: null, ridge: 1.0e-4}}
      ks22/KARC, Fourier: {like: KARC, steps: 900, changes: {basis: fourier, basis_options: null, ridge: 1.0e-6}, paper: {vpt: 11.0}}
      ks22/KARC, B-spline: {like: KARC, steps: 900, changes: {basis: bspline, basis_options: null, ridge: 1.0e-6}, paper: {vpt: 10.0}}
      ks22/KARC, Chebyshev: {like: KARC, paper: {vpt: 9.0}}
      shallow_water/KARC, Fourier: {like: KARC, paper: {vpt: 40}}
      shallow_water/KARC, B-spline: {like: KARC, steps: 60, changes: {basis: bspline, basis_options: null, ridge: 1.0e-8}}
      shallow_water/KARC, Chebyshev: {like: KARC, steps: 60, changes: {basis: chebyshev, basis_options: null, ridge: 1.0e-8}}
  rank:
    title: Rank of the readout
    rows:
      ks22/KARC: {like: KARC, paper: {vpt: 10.075, nrmse: 6.3e-2}, note: "the full readout, of rank 64"}
      ks22/KARC, rank 48:
        &rank {like: KARC, steps: 1100, keeps_ridge: true, changes: {rank: 48}, paper: {vpt: 10.1, nrmse: 6.304e-2}, note: ratio 0.75}
      ks22/KARC, rank 32: {<<: *rank, changes: {rank: 32}, paper: {vpt: 8.312, nrmse: 6.319e-2}, note: ratio 0.5}
      ks22/KARC, rank 16: {<<: *rank, changes: {rank: 16}, paper: {vpt: 2.062, nrmse: 5.484e-2}, note: ratio 0.25}
  random_features:
    title: Random features
    rows:
      double_scroll/random features, 1,000:
        model: RandomFeatures
        settings: {<<: *mlp, units: 1000}
        search: {values: *mlp_values, smaller: {units: 400}}
        steps: 350
        paper: {vpt: 2.656, nrmse: 5.3e-2}
      double_scroll/random features, 2,000: {like: &tuned "random features, 1,000", changes: {units: 2000}}
      double_scroll/random features, 4,000: {like: *tuned, changes: {units: 4000}, paper: {vpt: 10.752, nrmse: 1.179e-3}}
      double_scroll/KARC: {like: KARC, paper: {vpt: 16.736, nrmse: 5.293e-4}}
      ks22/random features, 1,000:
        model: RandomFeatures
        settings: {<<: *mlp, units: 1000}
        search: {values: *mlp_values, smaller: {units: 600}, frames: 5000}
        steps: 200
      ks22/random features, 2,500: {like: *tuned, changes: {units: 2500}}
      ks22/random features, 5,000: {like: *tuned, changes: {units: 5000}, paper: {vpt: 0.625, nrmse: 1.513e-1}}
      ks22/KARC: {like: KARC, paper: {vpt: 11.875, nrmse: 6.301e-4}}
  sensitivity:
    title: Sensitivity
    rows:
      double_scroll/ESN, units 300: {like: ESN, changes: {units: 300}}
      double_scroll/ESN, units 1000: {like: ESN, changes: {units: 1000}}
      double_scroll/ESN, units 3000: {like: ESN, changes: {units: 3000}}
      double_scroll/ESN, units 5000: {like: ESN, changes: {units: 5000}}
      double_scroll/NG-RC, order 2: {like: NG-RC, changes: {order: 2}}
      double_scroll/NG-RC, order 3: {like: NG-RC, changes: {order: 3}}
      double_scroll/NG-RC, order 4: {like: NG-RC, changes: {order: 4}}
      double_scroll/NG-RC, order 5: {like: NG-RC, changes: {order: 5}}
      ks22/ESN, units 1000: {like: ESN, changes: {units: 1000}, frames: 20000, note: "shrunk to 20,000 frames"}
      ks22/ESN, units 3000: {like: ESN, changes: {units: 3000}, frames: 20000, note: "shrunk to 20,000 frames"}
      ks22/ESN, units 8000: {like: ESN, changes: {units: 8000}, frames: 20000, note: "shrunk to 20,000 frames"}
      ks22/VolterraRC, α 0.1: {like: VolterraRC, changes: {memory: 0.1}, frames: 5000, note: "shrunk to 5,000 frames"}
      ks22/VolterraRC, α 0.3: {like: VolterraRC, changes: {memory: 0.3}, frames: 5000, note: "shrunk to 5,000 frames"}
      ks22/VolterraRC, α 0.52: {like: VolterraRC, changes: {memory: 0.52}, frames: 5000, note: "shrunk to 5,000 frames"}
      ks22/VolterraRC, α 0.7: {like: VolterraRC, changes: {memory: 0.7}, frames: 5000, note: "shrunk to 5,000 frames"}
      shallow_water/ESN, units 3000: {like: ESN, changes: {units: 3000}}
      shallow_water/ESN, units 5000: {like: ESN, changes: {units: 5000}}
      shallow_water/ESN, units 8000: {like: ESN, changes: {units: 8000}}
      shallow_water/VolterraRC, α 0.1: {like: VolterraRC, changes: {memory: 0.1}}
      shallow_water/VolterraRC, α 0.5: {like: VolterraRC, changes: {memory: 0.5}}
      shallow_water/VolterraRC, α 0.9: {like: VolterraRC, changes: {memory: 0.9}}
