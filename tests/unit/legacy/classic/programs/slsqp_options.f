C     SLSQP ON A QUADRATIC WITH THE HESSIAN 2 I + 1 1', AN EQUALITY, AN
C     INEQUALITY AND BOUNDS.  THE MINIMUM IS AT (0, 1, 2, 3), WHERE THE
C     GRADIENT IS (5, 1, 3, -2).
      PROGRAM SQPOPT
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(4), W(700), BEST(4), SIGNED(10), HUGES(3), MODES(8)
      DATA BEST /0, 1, 2, 3/, SIGNED /1, 2, 4, 0, 0, 0, 0, 0, 0, 3/
      DATA HUGES /1D3, 1D12, 1D30/, MODES /2, 4, 4, 6, 9, 2, 0, 0/
      DO 20 KASE = 1, 12
         LA = 2 + 20*MOD(KASE, 2)
         ACC = 1D-10*(-1)**(KASE/2)
         CALL SOLVE (0, LA, HUGES(1+MOD(KASE, 3)), ACC, X, W, ITER,
     1               MODE)
         CALL SAME ('mode', KASE, MODE, 0)
         CALL NEAR ('acc', KASE, ACC, 1D-10, 0D0)
         CALL HOLDS ('iter', KASE, ITER .GE. 1 .AND. ITER .LT. 20)
         CALL HOLDS ('weights', KASE, W(1) .GT. 0.999 .AND.
     1               W(2) .GT. 1.999)
         DO 10 I = 1, 10
            IF (I .LE. 4) CALL NEAR ('x', KASE, X(I), BEST(I), 1D-6)
   10    CALL NEAR ('multiplier', I, W(LA+15+I), SIGNED(I), 1D-5)
   20 CONTINUE
      DO 30 K = 1, 8
         ACC = 1D-10
         CALL SOLVE (K, 2, 1D3, ACC, X, W, ITER, MODE)
         CALL SAME ('fault', K, MODE, MODES(K))
         IF (K .EQ. 5) CALL SAME ('limit', K, ITER, 1)
   30 IF (K .GE. 7) CALL NEAR ('x_after', K, X(3), 2D0, 1D-6)
      CALL SAME ('end', 0, 0, 0)
      END
C
C     FAULTS: 1 MEQ > N; 2 CROSSED BOUNDS; 3 AN INEQUALITY AGAINST THE
C     BOUNDS; 4 CONTRADICTORY EQUALITIES; 5 NO ITERATION; 6 W WIPED;
C     7 A START OUTSIDE THE BOUNDS; 8 G AND A SPOILT WHILE NOT WANTED.
      SUBROUTINE SOLVE (K, LA, FAR, ACC, X, W, ITER, MODE)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(4), XL(4), XU(4), C(22), G(5), A(22*5), W(700), JW(40)
      DIMENSION B(4)
      DATA B /-1, -7, -7, -14/
      N = 4
      IF (K .EQ. 1) N = 1
      MEQ = 1
      IF (K .EQ. 1 .OR. K .EQ. 4) MEQ = 2
      N1 = N + 1
      LJW = 2 - MEQ + 2*N1
      LW = (3*N1 + 2)*(N1 + 1) + (N1 - MEQ + 1)*(LJW + 2) + 2*LJW
     1   + (N1 + LJW)*(N1 - MEQ) + 2*MEQ + N*N1/2 + 4 + 3*N + 4*N1 + 1
      CALL JUNK (W, 700, JW, 40)
      DO 10 I = 1, 4
         X(I) = 1
         XL(I) = -FAR
   10 XU(I) = FAR
      XL(1) = 0
      XU(4) = 3
      IF (K .EQ. 2) XU(1) = -1
      IF (K .EQ. 3) XU(3) = 1
      IF (K .EQ. 7) X(1) = -5
      ITER = 100
      IF (K .EQ. 5) ITER = 0
      MODE = 0
   20 S = X(1) + X(2) + X(3) + X(4)
      IF (MODE .GE. 0) THEN
         F = S**2/2
         DO 30 I = 1, 4
            F = F + X(I)**2 + B(I)*X(I)
   30    IF (K .EQ. 8) G(I) = 1D30
         C(1) = S - 6
         C(2) = X(3) - 2
         IF (K .EQ. 4) C(2) = S - 7
      END IF
      DO 40 I = 1, 4*(1 - MAX(MODE, 0))
         G(I) = S + 2*X(I) + B(I)
         A(1+LA*(I-1)) = 1
         A(2+LA*(I-1)) = 0
   40 IF (I .EQ. 3 .OR. K .EQ. 4) A(2+LA*(I-1)) = 1
      IF (MODE .EQ. 0) THEN
         CALL SLSQP (2, MEQ, LA, N, X, XL, XU, F, C, G, A, ACC, ITER,
     1               MODE, W, LW, JW, LJW - 1)
         CALL SAME ('short', K, MODE, 1000*LW + MAX(10, LJW))
         CALL NEAR ('untouched', K, W(1), -7777D0, 0D0)
         MODE = 0
      END IF
      CALL SLSQP (2, MEQ, LA, N, X, XL, XU, F, C, G, A, ACC, ITER, MODE,
     1            W, LW, JW, LJW)
      IF (K .EQ. 6) CALL JUNK (W, LW, JW, LJW)
      IF (ABS(MODE) .EQ. 1) GO TO 20
      CALL FENCE (K, W, LW, JW, LJW)
      END
