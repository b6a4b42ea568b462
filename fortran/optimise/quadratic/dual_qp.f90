!> The dual active-set method of Goldfarb and Idnani: from the free minimum, add one violated constraint at a time.
module dynowrap_dual_qp
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_monitor, only: monitor_t
   use dynowrap_orthogonal_basis, only: orthogonal_basis_t
   use dynowrap_quadratic_program, only: quadratic_program_t, dependent, nearly_dependent
   use dynowrap_status, only: status_ok, status_infeasible, status_stalled
   implicit none (type, external)
   private
   public :: solve_by_dual_steps
contains
   recursive subroutine solve_by_dual_steps(qp, monitor, status)
      type(quadratic_program_t), intent(inout) :: qp
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status  !! `status_infeasible` for inconsistent constraints.
      type(orthogonal_basis_t) :: basis
      logical :: passed_over(size(qp%multipliers))
      real(wp) :: correction(qp%n), unused(qp%n)
      integer :: i, k, change

      call basis%create(qp%n, qp%n, status)
      if (status == status_ok) call qp%meet_equalities(basis, monitor, status)
      passed_over = .false.
      do change = 1, qp%most_changes()
         if (status /= status_ok) return
         i = qp%most_violated(basis, passed_over)
         if (i == 0) then
            call basis%shortest([(-qp%slack(basis%labels(k)), k=1, basis%count)], correction, unused)
            qp%step = qp%step + qp%displacement(correction)
            return
         end if
         call activate(qp, basis, i, passed_over, status)
         if (status == status_ok) call monitor%poll(status)
      end do
      if (status == status_ok) status = status_stalled
   end subroutine solve_by_dual_steps

   !> Raise the multiplier of constraint i until it holds, dropping those whose multipliers reach zero on the way.
   subroutine activate(qp, basis, i, passed_over, status)
      type(quadratic_program_t), intent(inout) :: qp
      type(orthogonal_basis_t), intent(inout) :: basis
      integer, intent(in) :: i
      logical, intent(inout) :: passed_over(:)
      integer, intent(out) :: status
      real(wp), dimension(qp%n) :: column, inside, outside, rates
      real(wp) :: full, partial, length
      integer :: leaving, n

      status = status_ok
      column = qp%transformed_normal(i)
      call basis%split(column, inside, outside)
      passed_over(i) = norm2(outside) <= nearly_dependent*norm2(column) .and. qp%forgivable(i)
      if (passed_over(i)) return
      passed_over = .false.
      do
         n = basis%count
         rates(:n) = basis%solve(inside)
         call first_to_leave(qp, basis%labels(:n), rates, leaving, partial)
         full = infinity
         if (norm2(outside) > dependent*norm2(column)) full = max(0.0_wp, -qp%slack(i))/sum(outside**2)
         length = min(full, partial)
         if (.not. length < infinity) exit
         if (full < infinity) qp%step = qp%step + length*qp%displacement(outside)
         qp%multipliers(basis%labels(:n)) = qp%multipliers(basis%labels(:n)) - length*rates(:n)
         qp%multipliers(i) = qp%multipliers(i) + length
         if (full <= partial) then
            call basis%append(i, inside, outside)
            return
         end if
         qp%multipliers(basis%labels(leaving)) = 0
         call basis%drop(leaving)
         call basis%split(column, inside, outside)
      end do
      status = status_infeasible
   end subroutine activate

   !> The active inequality whose multiplier, falling at its rate, is the first to reach zero.
   pure subroutine first_to_leave(qp, active, rates, position, length)
      type(quadratic_program_t), intent(in) :: qp
      integer, intent(in) :: active(:)
      real(wp), intent(in) :: rates(:)
      integer, intent(out) :: position
      real(wp), intent(out) :: length
      integer :: k

      position = 0
      length = infinity
      do k = 1, size(active)
         if (active(k) <= qp%n_equalities .or. .not. rates(k) > 0) cycle
         if (qp%multipliers(active(k))/rates(k) >= length) cycle
         length = max(0.0_wp, qp%multipliers(active(k))/rates(k))
         position = k
      end do
   end subroutine first_to_leave
end module dynowrap_dual_qp
