% Writes the octave_*.mat files, with Octave 7.3.
A = [1 0.5; 0 1]; Q = [1 2]; x0 = [0; 1]; P0 = 4 * eye(2);
C = {[1 0], [], speye(2)}; R = {3, [], [2 1; 1 2]}; d = {1, [], [2; 3]};
adjacency = sparse([0 1 0; 1 0 1; 0 1 0]) > 0; attackers = [];
names = {'Zürich', 'Łódź', '東京😀'};
B = [0; 1]; N = 3; options.seed = 1; poles = [1i -1i];
save('octave_v7.mat', '-v7'); save('octave_text.mat');
names = char(names);
save('octave_v6.mat', '-v6');
