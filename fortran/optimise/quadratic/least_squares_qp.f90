!> Kraft's subproblem solver, the chain of Lawson and Hanson.
!>
!> LSEI: the equalities are eliminated by an orthogonal factorisation. LDP: what remains is the shortest z with
!> t'z >= b for each inequality. NNLS: its dual fits the last unit vector by columns (t, b) with weights >= 0. The
!> residual of that fit is a multiple of (z, -1), and vanishes if the constraints are inconsistent.
module dynowrap_least_squares_qp
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_orthogonal_basis, only: orthogonal_basis_t
   use dynowrap_quadratic_program, only: quadratic_program_t, dependent, nearly_dependent
   use dynowrap_status, only: status_ok, status_infeasible, status_stalled
   implicit none (type, external)
   private
   public :: solve_by_least_squares

   type :: fit_t
      type(orthogonal_basis_t) :: basis
      integer :: n_free = 0                   !! The leading columns are equalities, with weights of either sign.
      real(wp) :: unit = 0                    !! Of z and b, chosen so that the residual does not cancel.
      real(wp), allocatable :: origin(:)      !! The step at z = 0.
      real(wp), allocatable :: distances(:)   !! b, for every constraint.
      real(wp), allocatable :: weights(:), residual(:)
   end type fit_t
contains
   recursive subroutine solve_by_least_squares(qp, monitor, status)
      type(quadratic_program_t), intent(inout) :: qp
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status  !! `status_infeasible` for inconsistent constraints.
      type(fit_t) :: fit
      logical :: passed_over(size(qp%multipliers)), entered
      integer :: i, change

      call fit%basis%create(qp%n + 1, qp%n + 1, status)
      if (status == status_ok) call qp%meet_equalities(fit%basis, monitor, status)
      if (status /= status_ok) return
      fit%n_free = fit%basis%count
      fit%origin = qp%step
      fit%distances = [(-qp%slack(i), i=1, size(passed_over))]
      fit%weights = spread(0.0_wp, 1, qp%n + 1)
      fit%residual = [fit%weights(:qp%n), 1.0_wp]
      passed_over = .false.
      do change = 1, qp%most_changes()
         i = qp%most_violated(fit%basis, passed_over)
         if (i == 0) then
            if (fit%basis%count > fit%n_free) call conclude(fit, qp)
            return
         end if
         call enter(fit, qp, i, entered)
         passed_over(i) = .true.
         if (.not. entered) cycle
         passed_over = .false.
         call refit(fit)
         status = status_infeasible
         if (norm2(fit%residual) <= 100*dependent) return
         qp%step = fit%origin + qp%displacement(shortest_point(fit))
         call monitor%poll(status)
         if (status /= status_ok) return
      end do
      status = status_stalled
   end subroutine solve_by_least_squares

   !> Give constraint i a column, unless only rounding makes it look useful.
   subroutine enter(fit, qp, i, entered)
      type(fit_t), intent(inout) :: fit
      type(quadratic_program_t), intent(in) :: qp
      integer, intent(in) :: i
      logical, intent(out) :: entered
      real(wp) :: column(qp%n + 1), inside(qp%n + 1), outside(qp%n + 1), length

      column(:qp%n) = qp%transformed_normal(i)
      length = norm2(column(:qp%n))
      entered = length > 0 .or. .not. qp%forgivable(i)
      if (.not. entered) return
      if (fit%basis%count == fit%n_free) then
         ! The first violation may be mere rounding; then it says nothing about the length of z.
         call fit%basis%split([column(:qp%n), 0.0_wp], inside, outside)
         entered = norm2(outside) > nearly_dependent*length .or. .not. qp%forgivable(i)
         if (.not. entered) return
         fit%unit = max(abs(fit%distances(i))/merge(length, 1.0_wp, length > 0), tiny(length))
      end if
      column(qp%n + 1) = fit%distances(i)/fit%unit
      call fit%basis%split(column, inside, outside)
      entered = outside(qp%n + 1) > 0 .and. norm2(outside) > epsilon(length)*length
      if (entered .and. norm2(outside) <= nearly_dependent*length) entered = .not. qp%forgivable(i)
      if (.not. entered) return
      call fit%basis%append(i, inside, outside)
      fit%weights(fit%basis%count) = 0
   end subroutine enter

   !> Move the weights towards the unconstrained fit, dropping each column whose weight reaches zero on the way.
   subroutine refit(fit)
      type(fit_t), intent(inout) :: fit
      real(wp), dimension(fit%basis%rows) :: last_axis, inside, best
      real(wp) :: fraction, reach
      integer :: k, leaving, n

      do
         n = fit%basis%count
         best(:n) = fit%basis%solve(fit%basis%q(fit%basis%rows, :n))
         leaving = 0
         fraction = 1
         do k = fit%n_free + 1, n
            if (best(k) >= 0) cycle
            reach = fit%weights(k)/(fit%weights(k) - best(k))
            if (reach > fraction) cycle
            fraction = reach
            leaving = k
         end do
         if (leaving == 0) exit
         fit%weights(:n) = max(0.0_wp, fit%weights(:n) + fraction*(best(:n) - fit%weights(:n)))
         fit%weights(leaving:n - 1) = fit%weights(leaving + 1:n)
         call fit%basis%drop(leaving)
      end do
      fit%weights(:n) = best(:n)
      last_axis = 0
      last_axis(fit%basis%rows) = 1
      call fit%basis%split(last_axis, inside, fit%residual)
   end subroutine refit

   !> The squared length of the residual equals its last entry, and is the more accurate of the two.
   pure function shortest_point(fit) result(z)
      type(fit_t), intent(in) :: fit
      real(wp) :: z(fit%basis%rows - 1)

      z = -fit%residual(:size(z))*(fit%unit/sum(fit%residual**2))
   end function shortest_point

   !> Set the multipliers, and correct the step for what cancelled in the active constraints.
   subroutine conclude(fit, qp)
      type(fit_t), intent(in) :: fit
      type(quadratic_program_t), intent(inout) :: qp
      real(wp) :: correction(qp%n + 1), unused(qp%n + 1)
      integer :: k

      associate (active => fit%basis%labels(:fit%basis%count))
         qp%multipliers(active) = qp%multipliers(active) + fit%weights(:size(active))*(fit%unit/sum(fit%residual**2))
         call fit%basis%shortest([(-qp%slack(active(k)), k=1, size(active))], correction, unused)
      end associate
      qp%step = qp%step + qp%displacement(correction(:qp%n) + correction(qp%n + 1)*shortest_point(fit)/fit%unit)
   end subroutine conclude
end module dynowrap_least_squares_qp
