!> The cost and the constraints of a description as the functionals that an optimiser sees.
module dynowrap_functionals
   use dynowrap_dynamic_problem, only: partials_t, plan_t, samples_t, stage_t
   use dynowrap_formulated, only: formulated_t, identity
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   !> Entries `weight*source(index)` that add to the functionals `row`.
   type, public :: terms_t
      integer, allocatable :: row(:), index(:)
      real(wp), allocatable :: weight(:)
   end type terms_t

   type, extends(formulated_t), public :: functionals_t
      type(terms_t) :: linear  !! Of the plan's unknowns.
      !> Of the outputs of each mark's function, or of the states if it has none. Those of mark k end at last_term(k).
      type(terms_t) :: sampled
      integer, allocatable :: mark_function(:), last_term(:)
      logical, allocatable :: one_sided(:)   !! Marks that, at an interval's end, take the model's limit from within.
   contains
      procedure :: point_values, point_partials
   end type functionals_t
contains
   subroutine move_to_mark(self, plan, samples, mark)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      integer, intent(in) :: mark
      type(stage_t) :: stage
      real(wp) :: t

      stage%index = samples%interval(mark)
      stage%start = samples%grid(stage%index - 1)
      stage%length = plan%lengths(stage%index)
      stage%u = plan%u(:, stage%index)
      stage%p = plan%p
      t = samples%t(mark)
      if (self%one_sided(mark) .and. t > self%t0) then
         t = min(max(t, stage%start + 2*samples%margin), samples%grid(stage%index) - 2*samples%margin)
      end if
      call self%instant%move_to(stage, t, samples%x(:, mark))
   end subroutine move_to_mark

   recursive subroutine point_values(self, plan, samples, values, status)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      real(wp), intent(out) :: values(0:)
      integer, intent(out) :: status
      integer :: mark

      status = status_ok
      values = 0
      call add_terms(self%linear, 1, size(self%linear%row), plan%flat(), values)
      do mark = 1, size(self%marks)
         associate (k => self%mark_function(mark), first => self%last_term(mark - 1) + 1, last => self%last_term(mark))
            if (k == 0) then
               call add_terms(self%sampled, first, last, samples%x(:, mark), values)
               cycle
            end if
            call move_to_mark(self, plan, samples, mark)
            call self%instant%evaluate(k, status)
            if (status /= status_ok) return
            call add_terms(self%sampled, first, last, self%instant%functions(k)%y, values)
         end associate
      end do
   end subroutine point_values

   pure subroutine add_terms(terms, first, last, source, values)
      type(terms_t), intent(in) :: terms
      integer, intent(in) :: first, last
      real(wp), intent(in) :: source(:)
      real(wp), intent(inout) :: values(0:)
      integer :: k

      do k = first, last
         values(terms%row(k)) = values(terms%row(k)) + terms%weight(k)*source(terms%index(k))
      end do
   end subroutine add_terms

   recursive subroutine point_partials(self, plan, samples, partials, status)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(partials_t), intent(inout) :: partials
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)
      integer :: k, mark

      status = status_ok
      do k = 1, size(self%linear%row)
         associate (entry => partials%direct(self%linear%index(k), self%linear%row(k)))
            entry = entry + self%linear%weight(k)
         end associate
      end do
      do mark = 1, size(self%marks)
         call differentiate_mark(self, plan, samples, mark, matrix, status)
         if (status /= status_ok) return
         do k = self%last_term(mark - 1) + 1, self%last_term(mark)
            call add_partials(plan, samples, mark, self%sampled%row(k), &
                              self%sampled%weight(k)*matrix(self%sampled%index(k), :), self%n_states, partials)
         end do
      end do
   end subroutine point_partials

   recursive subroutine differentiate_mark(self, plan, samples, mark, matrix, status)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      integer, intent(in) :: mark
      real(wp), allocatable, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      status = status_ok
      associate (k => self%mark_function(mark), n => self%n_states)
         if (k == 0) then
            matrix = identity(n, plan%columns(n))
            return
         end if
         allocate (matrix(size(self%instant%functions(k)%y), plan%columns(n)), source=0.0_wp)
         call move_to_mark(self, plan, samples, mark)
         call self%instant%follow_algebraic(status)
         if (status == status_ok) call self%instant%differentiate(k, matrix, status)
      end associate
   end subroutine differentiate_mark

   !> Hand over the derivatives of one term at a mark, which have the columns of an instant.
   pure subroutine add_partials(plan, samples, mark, row, slopes, n, partials)
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      integer, intent(in) :: mark, row, n
      real(wp), intent(in) :: slopes(:)
      type(partials_t), intent(inout) :: partials
      real(wp) :: by_time

      call partials%add_state(row, mark, slopes(:n))
      by_time = merge(slopes(size(slopes)), 0.0_wp, samples%moves(mark))
      associate (direct => partials%direct(:, row), j => samples%interval(mark), m => size(plan%u, 1), &
                 u => plan%u_offset(samples%interval(mark)), p => plan%p_offset(), t => size(slopes))
         direct(:j - 1) = direct(:j - 1) + slopes(t - 2) + by_time
         direct(j) = direct(j) + slopes(t - 1) + samples%fraction(mark)*by_time
         direct(u + 1:u + m) = direct(u + 1:u + m) + slopes(n + 1:n + m)
         direct(p + 1:) = direct(p + 1:) + slopes(n + m + 1:t - 3)
      end associate
   end subroutine add_partials
end module dynowrap_functionals
