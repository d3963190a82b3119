function mpc = village
%VILLAGE  A made-up village: an 11 kV spur, a 250 kVA transformer and two streets with an open tie.
%   village.dss and village.json hold the same feeder.

mpc.version = '2';
mpc.baseMVA = 1;

%% Loads are in kW and kvar, and are converted below.
%  bus  type  Pd  Qd  Gs  Bs  area  Vm  Va  baseKV  zone  Vmax  Vmin
mpc.bus = [
   1    3     0   0   0   0   1     1   0   11      1     1.1   0.9;
   2    1     0   0   0   0   1     1   0   11      1     1.1   0.9;
   3    1     0   0   0   0   1     1   0   0.4     1     1.1   0.9;
   4    1     24  8   0   0   1     1   0   0.4     1     1.1   0.9;
   5    1     18  6   0   0   1     1   0   0.4     1     1.1   0.9;
   6    1     12  4   0   0   1     1   0   0.4     1     1.1   0.9;
   7    1     30  10  0   0   1     1   0   0.4     1     1.1   0.9;
   8    1     15  5   0   0   1     1   0   0.4     1     1.1   0.9;
];

%  bus  Pg  Qg  Qmax  Qmin  Vg  mBase  status  Pmax  Pmin
mpc.gen = [
   1    0   0   1     -1    1   1      1       1     -1;
];

%% Impedances are in pu on 1 MVA, and ratings in MVA.
%  from  to  r          x          b  rateA   rateB  rateC  ratio  angle  status
mpc.branch = [
   1     2   1.8/11^2   1.1/11^2   0  2.858   0      0      0      0      1;
   2     3   0.048      0.14       0  0.25    0      0      0.975  0      1;
   3     4   0.2        0.05       0  0.1663  0      0      0      0      1;
   4     5   0.16       0.04       0  0.1663  0      0      0      0      1;
   5     6   0.16       0.04       0  0.1663  0      0      0      0      1;
   3     7   0.3        0.075      0  0.1663  0      0      0      0      1;
   7     8   0.2        0.05       0  0.1663  0      0      0      0      1;
   6     8   0.2        0.05       0  0.1663  0      0      0      0      0;
];

define_constants;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
