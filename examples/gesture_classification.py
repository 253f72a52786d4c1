"""Classify hand gestures by the nearest mean or median of their EMG covariances."""

from sklearn.model_selection import GridSearchCV, StratifiedKFold

import rprox as rp

covariances, gesture, recording = rp.datasets.load_emg()
for name in sorted(set(recording)):
    rows = recording == name
    search = GridSearchCV(
        rp.sklearn.NearestCentroid(rp.SPD(8)),
        {"centroid": ["mean", "median"]},
        cv=StratifiedKFold(3),
    )
    search.fit(covariances[rows], gesture[rows])
    print(f"{name}: accuracy {search.best_score_:.2f} with the {search.best_params_['centroid']}")
