!> The cost and the constraints of a description as the functionals that an optimiser sees.
module dynowrap_functionals
   use dynowrap_description, only: constraint_at, constraint_final, constraint_path, constraint_periodic, &
                                   description_t
   use dynowrap_dynamic_problem, only: mark_t, partials_t, plan_t, row_dynamic, samples_t, stage_t
   use dynowrap_formulated, only: formulated_t
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_sites, only: control_terms, on_control, on_path, site_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: rows_of

   integer, parameter :: of_plan = -1, of_states = 0  !! What a term reads, if not the outputs of a function.

   !> One row of the user's constraints.
   type, public :: row_t
      integer :: kind = 0, function = 0
      integer :: output = 0   !! Of the function; the state, if periodic.
      real(wp) :: time = 0, lower = 0, upper = 0
      real(wp) :: leeway = 0  !! By how much its functionals may pass both limits.
   end type row_t

   !> Adds weight*source(index) to a functional. Neighbours that read one source at one instant share a mark.
   type :: term_t
      integer :: functional = 0, source = of_plan, index = 0
      real(wp) :: weight = 1
      type(mark_t) :: at = mark_t()
      logical :: one_sided = .false.  !! At an interval's end, it takes the model's limit from within.
      integer :: mark = 0
   end type term_t

   !> Functional 0 is the cost. Then come the user's rows, where those of paths are empty; the sites of paths; and
   !> those of controls, the bounds on the final time, and the joints of lifted intervals. `tabulate` makes them.
   type, extends(formulated_t), public :: functionals_t
      type(row_t), allocatable :: rows(:)
      type(site_t), allocatable :: sites(:)  !! In order.
      !> (n_constraints) The user's row that each stands for or, counting on, the entry of (t, x, u, p).
      integer, allocatable :: subject(:)
      type(term_t), allocatable, private :: terms(:)
      integer, private :: n_terms = 0
   contains
      procedure :: tabulate, tabulate_plainly, excess, worst, point_values, point_partials
   end type functionals_t
contains
   pure function rows_of(description) result(rows)
      type(description_t), intent(in) :: description
      type(row_t) :: rows(description%n_rows)
      integer :: i, k

      do k = 1, size(description%constraints)
         associate (it => description%constraints(k))
            do i = 1, size(it%lower)
               rows(it%rows_before + i) = row_t(it%kind, it%function, i, it%time, it%lower(i), it%upper(i))
               if (it%kind == constraint_periodic) rows(it%rows_before + i)%output = it%states(i)
            end do
         end associate
      end do
   end function rows_of

   !> The user's rows as they stand. Only the paths of a discrete problem get sites: the grid points, which are all the
   !> instants that it has.
   subroutine tabulate_plainly(self, plan)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, allocatable :: paths(:)
      integer :: j, k

      self%rows = rows_of(self%description)
      paths = pack([(k, k=1, size(self%rows))], self%discrete .and. self%rows%kind == constraint_path)
      self%sites = [((site_t(on_path, paths(k), j, 0.0_wp), k=1, size(paths)), j=1, size(plan%lengths)), &
                    (site_t(on_path, paths(k), size(plan%lengths), 1.0_wp), k=1, size(paths))]
      call self%tabulate(plan)
   end subroutine tabulate_plainly

   !> Call when `rows`, `sites` or `lifted` have changed. Only the plan's shape is read.
   subroutine tabulate(self, plan)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer :: k

      associate (most => size(self%rows) + 2*size(self%sites) + 1 + self%n_states*count(self%lifted))
         self%subject = spread(0, 1, most)
         self%lower = spread(0.0_wp, 1, most)
         self%upper = self%lower
      end associate
      self%n_constraints = 0
      self%n_terms = 0
      self%terms = [term_t()]
      call add_cost_and_rows(self, mark_t(size(plan%lengths), 1.0_wp))
      do k = 1, size(self%sites)
         if (self%sites(k)%kind == on_path) call add_path_site(self, self%sites(k))
         if (self%sites(k)%kind /= on_path) call add_control_site(self, plan, self%sites(k))
      end do
      call add_horizon_and_joints(self, plan)
      self%subject = self%subject(:self%n_constraints)
      self%lower = self%lower(:self%n_constraints)
      self%upper = self%upper(:self%n_constraints)
      deallocate (self%row_kind)
      allocate (self%row_kind(0:self%n_constraints), source=row_dynamic)
      call share_marks(self)
   end subroutine tabulate

   pure subroutine add_functional(self, subject, lower, upper)
      type(functionals_t), intent(inout) :: self
      integer, intent(in) :: subject
      real(wp), intent(in) :: lower, upper

      self%n_constraints = self%n_constraints + 1
      self%subject(self%n_constraints) = subject
      self%lower(self%n_constraints) = lower
      self%upper(self%n_constraints) = upper
   end subroutine add_functional

   !> To the latest functional.
   pure subroutine add(self, term)
      type(functionals_t), intent(inout) :: self
      type(term_t), intent(in) :: term

      if (self%n_terms == size(self%terms)) self%terms = [self%terms, self%terms]
      self%n_terms = self%n_terms + 1
      self%terms(self%n_terms) = term
      self%terms(self%n_terms)%functional = self%n_constraints
   end subroutine add

   subroutine add_cost_and_rows(self, last)
      type(functionals_t), intent(inout) :: self
      type(mark_t), intent(in) :: last
      type(row_t) :: row
      integer :: k

      k = self%description%final_cost
      if (k /= 0) call add(self, term_t(source=k, index=1, weight=self%description%cost_sign, at=last))
      do k = 1, size(self%rows)
         row = self%rows(k)
         if (row%kind == constraint_path) row%leeway = infinity
         call add_functional(self, k, row%lower - row%leeway, row%upper + row%leeway)
         if (row%kind == constraint_at) then
            call add(self, term_t(source=row%function, index=row%output, at=mark_t(0, row%time)))
         else if (row%kind == constraint_final) then
            call add(self, term_t(source=row%function, index=row%output, at=last))
         else if (row%kind == constraint_periodic) then
            call add(self, term_t(source=of_states, index=row%output, at=last))
            call add(self, term_t(source=of_states, index=row%output, weight=-1, at=mark_t(1, 0.0_wp)))
         end if
      end do
   end subroutine add_cost_and_rows

   subroutine add_path_site(self, site)
      type(functionals_t), intent(inout) :: self
      type(site_t), intent(in) :: site

      associate (row => self%rows(site%index))
         call add_functional(self, site%index, row%lower - row%leeway, row%upper + row%leeway)
         call add(self, term_t(source=row%function, index=row%output, at=mark_t(site%interval, site%place), &
                               one_sided=.not. self%discrete))
      end associate
   end subroutine add_path_site

   !> Each limit on a rate is multiplied by the interval's length, which keeps its functional linear.
   subroutine add_control_site(self, plan, site)
      type(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(site_t), intent(in) :: site
      integer, allocatable :: entries(:)
      real(wp), allocatable :: weights(:)

      call control_terms(self%description, plan, site, entries, weights)
      associate (control => self%description%controls(site%index), &
                 subject => size(self%rows) + 1 + self%n_states + self%n_algebraic + site%index)
         if (site%kind == on_control) then
            call add_linear(self, subject, control%lower, control%upper, entries, weights)
            return
         end if
         entries = [entries, site%interval]
         if (is_finite(control%rate_lower)) then
            call add_linear(self, subject, 0.0_wp, infinity, entries, [weights, -control%rate_lower])
         end if
         if (is_finite(control%rate_upper)) then
            call add_linear(self, subject, -infinity, 0.0_wp, entries, [weights, -control%rate_upper])
         end if
      end associate
   end subroutine add_control_site

   pure subroutine add_linear(self, subject, lower, upper, entries, weights)
      type(functionals_t), intent(inout) :: self
      integer, intent(in) :: subject, entries(:)
      real(wp), intent(in) :: lower, upper, weights(:)
      integer :: k

      call add_functional(self, subject, lower, upper)
      do k = 1, size(entries)
         call add(self, term_t(index=entries(k), weight=weights(k)))
      end do
   end subroutine add_linear

   subroutine add_horizon_and_joints(self, plan)
      type(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer :: i, j

      associate (grid => self%description%grid, time => size(self%rows) + 1, intervals => size(plan%lengths))
         if (grid%free .and. .not. grid%equal .and. (grid%tf_lower > grid%t0 .or. is_finite(grid%tf_upper))) then
            call add_linear(self, time, grid%tf_lower - grid%t0, grid%tf_upper - grid%t0, [(j, j=1, intervals)], &
                            spread(1.0_wp, 1, intervals))
         end if
         do j = 2, intervals
            do i = 1, merge(self%n_states, 0, self%lifted(j))
               call add_linear(self, time + i, 0.0_wp, 0.0_wp, [plan%u_offset(j + 1) - self%n_states + i], [-1.0_wp])
               call add(self, term_t(source=of_states, index=i, at=mark_t(j - 1, 1.0_wp)))
            end do
         end do
      end associate
   end subroutine add_horizon_and_joints

   pure subroutine share_marks(self)
      type(functionals_t), intent(inout) :: self
      type(term_t) :: before
      integer :: k

      self%marks = self%terms%at
      before = term_t()
      do k = 1, self%n_terms
         associate (term => self%terms(k))
            if (term%source == of_plan) cycle
            term%mark = before%mark + merge(0, 1, term%source == before%source .and. term%at%place == before%at%place &
                                            .and. term%at%interval == before%at%interval)
            self%marks(term%mark) = term%at
            before = term
         end associate
      end do
      self%marks = self%marks(:before%mark)
   end subroutine share_marks

   !> How far each constraint lies outside its limits; negative inside them.
   pure function excess(self, values)
      class(functionals_t), intent(in) :: self
      real(wp), intent(in) :: values(0:)
      real(wp) :: excess(self%n_constraints)

      excess = max(self%lower - values(1:), values(1:) - self%upper)
   end function excess

   !> The violation of each of the user's rows; for a path, the worst among its sites.
   pure function worst(self, values)
      class(functionals_t), intent(in) :: self
      real(wp), intent(in) :: values(0:)
      real(wp) :: worst(size(self%rows)), each(self%n_constraints)
      integer :: k

      each = self%excess(values)
      worst = 0
      do k = 1, count(self%subject <= size(worst))
         worst(self%subject(k)) = max(worst(self%subject(k)), each(k))
      end do
   end function worst

   subroutine move_to_mark(self, plan, samples, term)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(term_t), intent(in) :: term
      type(stage_t) :: stage
      real(wp) :: t

      stage%index = samples%interval(term%mark)
      stage%start = samples%grid(stage%index - 1)
      stage%length = plan%lengths(stage%index)
      stage%u = plan%u(:, stage%index)
      stage%p = plan%p
      t = samples%t(term%mark)
      if (term%one_sided .and. t > self%t0) then
         t = min(max(t, stage%start + 2*samples%margin), samples%grid(stage%index) - 2*samples%margin)
      end if
      call self%instant%move_to(stage, t, samples%x(:, term%mark))
   end subroutine move_to_mark

   recursive subroutine point_values(self, plan, samples, values, status)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      real(wp), intent(out) :: values(0:)
      integer, intent(out) :: status
      real(wp) :: unknowns(plan%p_offset() + size(plan%p)), value
      integer :: k, evaluated

      status = status_ok
      values = 0
      unknowns = plan%flat()
      evaluated = 0
      do k = 1, self%n_terms
         associate (term => self%terms(k))
            if (term%source == of_plan) then
               value = unknowns(term%index)
            else if (term%source == of_states) then
               value = samples%x(term%index, term%mark)
            else
               if (term%mark /= evaluated) call move_to_mark(self, plan, samples, term)
               if (term%mark /= evaluated) call self%instant%evaluate(term%source, status)
               if (status /= status_ok) return
               evaluated = term%mark
               value = self%instant%functions(term%source)%y(term%index)
            end if
            values(term%functional) = values(term%functional) + term%weight*value
         end associate
      end do
   end subroutine point_values

   recursive subroutine point_partials(self, plan, samples, partials, status)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(partials_t), intent(inout) :: partials
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)
      integer :: i, k, evaluated

      status = status_ok
      evaluated = 0
      do k = 1, self%n_terms
         associate (term => self%terms(k), n => self%n_states, row => self%terms(k)%functional)
            if (term%source == of_plan) then
               partials%direct(term%index, row) = partials%direct(term%index, row) + term%weight
            else if (term%source == of_states) then
               call partials%add_state(row, term%mark, merge(term%weight, 0.0_wp, [(i, i=1, n)] == term%index))
            else
               if (term%mark /= evaluated) call differentiate_mark(self, plan, samples, term, matrix, status)
               if (status /= status_ok) return
               evaluated = term%mark
               call add_partials(plan, samples, term%mark, row, term%weight*matrix(term%index, :), n, partials)
            end if
         end associate
      end do
   end subroutine point_partials

   recursive subroutine differentiate_mark(self, plan, samples, term, matrix, status)
      class(functionals_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(term_t), intent(in) :: term
      real(wp), allocatable, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      allocate (matrix(size(self%instant%functions(term%source)%y), plan%columns(self%n_states)), source=0.0_wp)
      call move_to_mark(self, plan, samples, term)
      call self%instant%follow_algebraic(status)
      if (status == status_ok) call self%instant%differentiate(term%source, matrix, status)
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
